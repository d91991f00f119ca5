"""What a Gymnasium agent pays for its learning: the regret of every step that it takes."""

import gymnasium as gym
from stable_baselines3 import PPO

from agents import RecordRegret

env = gym.make("macgym-ready/Terminal-v0", scenario="slow-fades", max_episode_steps=-1)
env = RecordRegret(env)
PPO("MlpPolicy", env, n_steps=512, seed=0, device="cpu").learn(2048)
print(f"regret {env.real_regret:,.0f}: {env.excess:+.1%} in all, {env.final_excess:+.1%} of late")

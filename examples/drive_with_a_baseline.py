"""Let a baseline play the environment. Any name in baselines.SCHEMES but the two bounds works."""

import gymnasium as gym

import baselines
import macgym

scheme = baselines.build("dd", "fading-2")
env = gym.make(macgym.ENV_ID, scenario="fading-2", terminal=1, law=scheme.law, continuous=True)

observation, _ = env.reset(seed=0)
spent = 0.0
for _ in range(1000):
    action = env.unwrapped.action_for(scheme.schedulers[1], observation)
    observation, reward, _, _, _ = env.step(action)
    spent -= reward
print(f"DD spent {spent / 1000:.1f} a slot at terminal 1 in this episode")

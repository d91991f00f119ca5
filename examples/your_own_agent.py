"""Train your own Stable-Baselines3 models, and add them to the comparison."""

import gymnasium as gym
from sb3_contrib import MaskablePPO

import macgym
from agents import ModelScheduler, ScaleObservation, ShapeReward
from macgym_lab.comparison import compare

scenario = macgym.Scenario.load("near-far")
schedulers = []
for index, terminal in enumerate(scenario.terminals):
    env = gym.make(macgym.ENV_ID, scenario=scenario, terminal=index)
    env = ScaleObservation(ShapeReward(env))
    model = MaskablePPO("MlpPolicy", env, n_steps=512, learning_rate=2e-3, seed=0, device="cpu")
    schedulers.append(ModelScheduler(model.learn(4096), terminal, env=env))

print(compare(scenario, {"my agent": schedulers}, schemes=["optimal", "immediate"]))

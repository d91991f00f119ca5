"""Stable-Baselines3's PPO as an agent for the suite.

Run it on all tasks with `macgym suite --agent examples/suite_agent.py:ppo`.
"""

from stable_baselines3 import PPO

from agents import CompactObservation, CorrectRate, ModelScheduler, ShapeReward
from macgym_lab.suite import run_suite


def ppo(task, seed, steps=20_000):
    """Train a model for each terminal. The suite also calls this with steps=0."""
    schedulers = []
    for index in range(task.terminals):
        env = CompactObservation(CorrectRate(ShapeReward(task.make(index))))
        model = PPO(
            "MlpPolicy",
            env,
            n_steps=512,
            gamma=0.9,
            learning_rate=1e-3,
            policy_kwargs={"log_std_init": -1},
            seed=seed,
            device="cpu",
        )
        schedulers.append(ModelScheduler(model.learn(steps), env.unwrapped.terminal, env=env))
    return schedulers


if __name__ == "__main__":
    print(run_suite(ppo, seeds=1, tasks=["deep-fades"], steps=2048, workers=0))

"""The Stable-Baselines3 agents. Importing one loads torch."""

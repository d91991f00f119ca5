"""What a scheduler spends: exact where it can be, and simulated with an interval where not."""

"""The deadline buffer, its states on the grid, and the schedulers that act on it."""

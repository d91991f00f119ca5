"""Measurements of speed and of learning. Run them from the checkout with `python -m`."""

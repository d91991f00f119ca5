"""The foresight bound: how far any scheme can be from the optimum, at any size."""

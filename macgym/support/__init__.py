"""Helpers that know nothing of the channel: arrays, fractions, files and old names."""

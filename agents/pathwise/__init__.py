"""Learning through the buffer. Of these modules, `scheduler` and `samples` need no torch."""

"""What a network sees, and how its output becomes a rate."""

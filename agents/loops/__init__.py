"""Training, online runs, and what terminals exchange."""

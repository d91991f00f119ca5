"""What is drawn: a terminal's arrivals and gains, and paths of them."""

"""What a coarse model saves, and what a bad one costs."""

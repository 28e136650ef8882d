"""What a surrogate must do, and what it is given."""

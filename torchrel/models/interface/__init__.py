"""What a surrogate must do."""

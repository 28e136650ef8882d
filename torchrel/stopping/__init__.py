"""When an answer can be believed."""

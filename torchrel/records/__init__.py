"""What was asked and told, in memory and on disk."""

"""What it costs if g is cut off, crashes where it fails, or returns bounds."""

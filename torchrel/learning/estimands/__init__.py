"""What a case's Pf is conditional on: the evidence that was seen, and survival of earlier years."""

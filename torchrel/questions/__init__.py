"""The questions that one loop answers: a probability, a tail, a curve, a design."""

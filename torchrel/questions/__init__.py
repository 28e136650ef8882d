"""What a study can be asked: one Pf, a tail, a sweep, a design, or the verification of a result."""

"""What a study derives from its inputs: bounds, a surrogate's features, sensitivities and notes."""

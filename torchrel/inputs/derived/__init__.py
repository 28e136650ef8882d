"""What a study derives from its inputs: bounds, features, perturbations and notes."""

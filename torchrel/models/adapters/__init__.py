"""Our Gaussian processes as BoTorch models, and BoTorch models as our posteriors."""

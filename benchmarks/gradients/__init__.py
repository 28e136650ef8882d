"""What gradients save: studies by autograd, beside the stored ones on values alone."""

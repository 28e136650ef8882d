"""What each part of the interval earns, at every step of the same studies."""

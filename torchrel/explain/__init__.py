"""What the surrogates say about how a structure fails, at no further calls of g."""

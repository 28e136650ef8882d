"""`simulate`: importance sampling of a cheap g itself, with no surrogate."""

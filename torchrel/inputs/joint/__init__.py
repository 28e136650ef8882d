"""The joint distribution of all inputs, and its forms as a table and as JSON."""

"""The choice of a model's form: by the evidence of the data, or fixed by the user."""

"""Other reliability tools, run on our problems from environments of their own."""

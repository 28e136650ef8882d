"""Shapes of g that a stationary kernel learns slowly: envelopes, bends, jumps and regions."""

"""Pools: the weighted points over which Pf is summed, and from which the next run is picked."""

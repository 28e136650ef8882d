"""The question of `design`, and its search for the cheapest parameters that are safe enough."""

"""Calling the user's model: in this process, on workers, or as an external program."""

"""The base of all that one step hands to the next."""

import msgspec


class State(msgspec.Struct, frozen=True, tag=True):
    """Plain numbers and tuples only, so that a study can stop between any two steps."""

"""The base class of the records that one step of a study passes to the next."""

import msgspec


class State(msgspec.Struct, frozen=True, tag=True):
    """An immutable record that is stored as JSON, tagged with the name of its class.

    Its fields hold only plain numbers, text, tuples and other states. A study can therefore be
    saved between any two steps, and continue exactly as if it had not been interrupted.
    """

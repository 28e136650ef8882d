"""The largest tables that are read. The limits keep a wrong file from using up the memory."""

LIMITS = {
    # The size of a file, and of each part of an xlsx file once it is unpacked.
    "bytes": 200_000_000,
    # A cell takes about 150 bytes of memory, so a table at this limit needs 1.5 GB.
    "cells": 10_000_000,
    # Twice the runs that a study accepts, which leaves room for a blank line after each.
    "rows": 200_000,
    # Twice the margins of the largest profile that is benchmarked.
    "columns": 200_000,
    # That many columns, with 50 characters in each.
    "characters in a line": 10_000_000,
}


def check_limit(place: str, what: str, count: int) -> None:
    """Raises a ValueError if the table at `place` has more of `what` than `LIMITS` allows."""
    if count > LIMITS[what]:
        raise ValueError(
            f"There are over {LIMITS[what]:,} {what} in {place}, which is the limit for a table. "
            "Check that it is the right file, and save only the rows and columns that are needed. "
            "More runs or margins can be given as arrays, (X, y)."
        )

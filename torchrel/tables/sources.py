"""Turns a path or a DataFrame into grids, one for each way in which it could be read.

The caller knows which columns it wants, and takes the grid that has them. That settles the sheet
and the separator more surely than statistics of the text could.
"""

import itertools
import numbers
import os
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from torchrel.tables.grid import Grid, Row
from torchrel.tables.limits import LIMITS, check_limit
from torchrel.tables.text import text_grids
from torchrel.tables.workbook import Workbook

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FRAME = "the DataFrame"


def is_table(source: Any) -> bool:
    """Whether this is a path or a DataFrame."""
    return isinstance(source, str | os.PathLike) or is_frame(source)


def is_frame(source: Any) -> bool:
    """Whether this is a DataFrame. pandas is an extra, so it is not imported to find out."""
    return hasattr(source, "columns") and hasattr(source, "itertuples")


def grids(source: Any, encoding: str | None) -> Iterable[Grid]:
    """The possible readings of a source. `encoding` is that of a text file, if it is known."""
    if is_frame(source):
        check_limit(_FRAME, "rows", len(source))
        check_limit(_FRAME, "cells", source.size)
        return [Grid(_FRAME, partial(_frame_rows, source))]
    if not is_table(source):
        raise TypeError(
            "A table must be the path of a CSV or xlsx file, or a DataFrame, not a "
            f"{type(source).__name__}."
        )
    path = Path(source).expanduser()
    check_limit(path.name, "bytes", size := path.stat().st_size)
    with path.open("rb") as file:
        # A pipe reports no size, so it is read up to the limit.
        content = file.read(size if path.is_file() else LIMITS["bytes"] + 1)
    check_limit(path.name, "bytes", len(content))
    if content.startswith(_OLD_EXCEL):
        raise ValueError(
            f"{path.name} is in Excel's old format or has a password. Save it as xlsx."
        )
    if content.startswith(_ZIP):
        return Workbook(path.name, content).grids
    return text_grids(path.name, content, encoding)


def _frame_rows(frame: Any, most: int | None) -> dict[int, Row]:
    """Each level of the columns is a row of the header, numbered up to -1. The data count from 0.

    The levels of the index come first, as columns. Those are left out that repeat a column, or
    that have no name and only number the rows.
    """
    header = [frame.columns.get_level_values(k).tolist() for k in range(frame.columns.nlevels)]
    # pandas calls an empty heading "Unnamed: 3".
    header = [[re.sub(r"^Unnamed: \d+.*", "", str(label)) for label in row] for row in header]
    names, levels = [], []
    for k, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(k)
        is_count = name is None and all(isinstance(label, numbers.Integral) for label in level)
        if not is_count and not any(name in row for row in header):
            names.append("index" if name is None else name)
            levels.append(level)
    data = zip(*levels, frame.iloc[:most].to_numpy(dtype=object), strict=False)
    lines = itertools.chain((names + row for row in header), ((*at, *row) for *at, row in data))
    rows = enumerate(map(Row.of, lines), -len(header))
    return {number: row for number, row in rows if row}

"""Matches the headings of a table to the columns that a reader wants."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

from torchrel.tables.cells import fold
from torchrel.tables.units import is_unit, names_transform, split_suffix

# For each column that is wanted, the headings that it can have, best first.
Wanted = Mapping[str, Sequence[str]]

# A header may be written as a comment of Python, MATLAB, Fortran or C.
_COMMENT_SIGN = re.compile(r"^(#+|%+|!|//) ?(?=\w)")


def match_headings(headings: Mapping[int, str], wanted: Wanted) -> dict[str, list[int]]:
    """For each wanted name that is there, the columns that fit it best.

    Exact headings are matched first, so that d and D can both be inputs. Then the suffix is
    dropped, and then case and punctuation are ignored.
    """
    bare = {column: bare_name(heading) for column, heading in headings.items()}
    keys: list[Callable[[str], str]] = [str, _normalized, loose_key, fold]
    passes: list[dict[str, list[int]]] = [{}, {}, {}, {}]
    for key, columns, texts in zip(keys, passes, (headings, bare, headings, bare), strict=True):
        for column, text in texts.items():
            columns.setdefault(key(text), []).append(column)
    found: dict[str, list[int]] = {}
    taken: set[int] = set()
    for rank in range(max(map(len, wanted.values()), default=0)):
        for key, columns in zip(keys, passes, strict=True):
            claims: dict[str, list[str]] = {}
            for name, spellings in wanted.items():
                if name not in found and rank < len(spellings):
                    claims.setdefault(key(spellings[rank]), []).append(name)
            for text, (name, *rivals) in claims.items():
                # Two names that differ only in case cannot be told apart by a loose heading.
                if not rivals and (free := [j for j in columns.get(text, ()) if j not in taken]):
                    found[name] = free
                    taken.update(free)
    return found


def bare_name(heading: str) -> str:
    """The heading without a comment sign and a suffix. A suffix such as (ln) is kept."""
    heading = _COMMENT_SIGN.sub("", heading)
    name, suffix = split_suffix(heading)
    return heading if suffix and names_transform(suffix) else name


def loose_key(heading: str) -> str:
    """A key that is the same for `Mean (ln)` and `mean_ln`, but not for `F [N]` and `Fn`."""
    name, suffix = split_suffix(heading)
    return fold(name + suffix if suffix and not is_unit(suffix) else heading)


def _normalized(text: str) -> str:
    return unicodedata.normalize("NFKC", text)

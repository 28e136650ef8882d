"""Which margins get a surrogate each, and which are learnt together."""

from collections.abc import Sequence
from itertools import chain, product

import torch

from torchrel._base import HOST, Subsystem
from torchrel.moments.systems import System
from torchrel.records.margins import CutSets, Margins

# Up to this many margins each get their own search for the best kernel and trend. That gives the
# better surrogates, but takes too long for more, which therefore share a kernel.
MOST_SEPARATE = 8

Division = tuple[list[Subsystem], System]
"""Subsystems that cover every margin, and the system that they form."""


def divide(names: Margins, cut_sets: CutSets, together: bool) -> Division:
    """Divide the margins `names` of a system with these `cut_sets`.

    Unless `together`, which needs a surrogate that can share kernels, each has a single margin.
    """
    if not together or len(names) <= MOST_SEPARATE:
        singles = [_subsystem(names, [range(k, k + 1)]) for k in range(len(names))]
        return singles, System.of([each for cut in cut_sets for each in product(*cut)])

    parts: dict[tuple[int, tuple[range, ...]], int] = {}

    def join(members: list[range], sign: int) -> list[int]:
        """The indices of the subsystems of `members`: one if they are many, or else one each.

        A `sign` of 1 joins them in series, and −1 in parallel.
        """
        many = sum(map(len, members)) > MOST_SEPARATE
        groups = [tuple(members)] if many else [(member,) for member in members]
        return [parts.setdefault((sign if many else 1, group), len(parts)) for group in groups]

    joined = [[k] for k in join([cut[0] for cut in cut_sets if len(cut) == 1], 1)]
    for cut in (cut for cut in cut_sets if len(cut) > 1):
        arrays = [join([member], 1)[0] for member in cut if len(member) > 1]
        joined.append(arrays + join([member for member in cut if len(member) == 1], -1))
    # Margins outside every cut set decide nothing, but a result still predicts them.
    unused = torch.ones(len(names), dtype=torch.bool, device=HOST)
    for member in chain(*cut_sets):
        unused[member.start : member.stop] = False
    join([range(k, k + 1) for k in unused.nonzero()[:, 0].tolist()], 1)
    return [_subsystem(names, list(members), sign) for sign, members in parts], System.of(joined)


def divide_by_group(names: Margins, groups: Sequence[Sequence[int]], together: bool) -> Division:
    """As `divide`, for margins in series, where no subsystem may span two `groups` of columns."""
    parts: list[Sequence[int]] = []
    for group in groups:
        parts += [group] if together and len(group) > MOST_SEPARATE else [[k] for k in group]
    subsystems = [_subsystem(names, [range(k, k + 1) for k in part]) for part in parts]
    return subsystems, System.of([[k] for k in range(len(parts))])


def _subsystem(names: Margins, members: list[range], sign: int = 1) -> Subsystem:
    columns = torch.tensor(sorted(set(chain(*members))), device=HOST)
    whole = [output.name for output in names.outputs if output.columns in members[:MOST_SEPARATE]]
    name = ", ".join(whole) if len(whole) == len(members) else f"{len(columns):,} margins"
    return Subsystem(names[members[0][0]] if len(columns) == 1 else name, columns, sign)

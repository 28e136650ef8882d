"""The tables of an explanation, which it prints and which a report includes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchrel.explain.influence import Sensitivity
from torchrel.explain.modes import Mode, place_of
from torchrel.explain.tables import TextTable


def mode_table(modes: Sequence[Mode]) -> TextTable:
    """Tabulate each mode's share of Pf and its β, and in a system the margins that fail there."""
    named = any(mode.margins != ("g",) for mode in modes)
    rows = [
        [str(k), f"{100 * mode.share:.1f} %", f"{mode.beta:.2f}"]
        + [" & ".join(mode.margins)] * named
        for k, mode in enumerate(modes, 1)
    ]
    return TextTable(rows, ["Failure mode", "Share of Pf", "Beta"] + ["Fails by"] * named)


def design_table(
    mode: Mode, title: str, characteristic: Mapping[str, float], most: int
) -> TextTable:
    """Tabulate the α and the design values of one mode.

    Args:
        mode: The mode.
        title: The heading of the first column.
        characteristic: The characteristic values that were stated, by input.
        most: How many inputs to list, by their |α|. Any with a characteristic value is listed too.

    Returns:
        A table with a row for each of those inputs.
    """
    ranked = sorted(mode.alpha, key=lambda name: -round(abs(mode.alpha[name]), 3))
    header = [title, "Alpha", "Design value", "Ratio to mean"]
    if characteristic:
        header[3:] = ["Ratio", "Relative to", "Partial factor"]
    rows, values = [], place_of(mode).values | mode.point
    for name in ranked[:most] + [name for name in ranked[most:] if name in characteristic]:
        alpha = round(mode.alpha[name], 3)
        row = [name, _number(alpha, "+.3f"), value_text(values[name])]
        row.append(_number(mode.ratio[name], ".3f"))
        if name in characteristic:
            row += [value_text(characteristic[name]), _number(mode.partial_factor[name], ".3f")]
        elif characteristic:
            row += ["mean", ""]
        rows.append(row)
    return TextTable(rows, header)


def input_table(
    names: Sequence[str], importance: Mapping[str, float], sensitivity: Mapping[str, Sensitivity]
) -> TextTable:
    """Tabulate the importance and the sensitivities of the inputs with these `names`."""
    rows = []
    for name in names if sensitivity else ():
        s = sensitivity[name]
        values = (s.dbeta_dmean, s.dbeta_dstd, s.dpf_dmean, s.dpf_dstd)
        cells = (_number(value, "+.3g") for value in values)
        rows.append([name, f"{100 * importance[name]:.1f} %", *cells])
    header = ["Input", "Importance", "dBeta/dMean", "dBeta/dStd", "dPf/dMean", "dPf/dStd"]
    return TextTable(rows, header)


def value_text(value: Any) -> str:
    """Format the value of an input to four digits. A random field is shown by its range."""
    if isinstance(value, np.ndarray):
        return f"{value.min():.4g} to {value.max():.4g}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _number(value: float, form: str) -> str:
    return "none" if not math.isfinite(value) else format(value, form) if value else "0"

"""Explains a Pf that counts g's scatter, which then acts as further inputs."""

from collections.abc import Sequence
from dataclasses import replace

from torchrel.explain.explanation import Explanation
from torchrel.inputs import Inputs, Normal

_NOTE = (
    "The scatter is listed as a standard normal input that adds to its margin, so its derivatives "
    "are per its own standard deviation."
)


def with_scatter(inputs: Inputs, margins: Sequence[str]) -> Inputs:
    """Return `inputs`, followed by a standard normal one for the scatter of each of `margins`."""
    return with_normals(inputs, [f"scatter of {margin}" for margin in margins])


def with_normals(inputs: Inputs, names: Sequence[str]) -> Inputs:
    """Return `inputs`, followed by a standard normal one for each of `names`."""
    variables = dict(inputs.variables)
    for name in names:
        while name in variables:
            name += "′"
        variables[name] = Normal(mean=0, std=1)
    return Inputs(
        variables, dict(inputs.correlation), copula=inputs.copula, periodic=inputs.periodic
    )


def for_inputs(found: Explanation, inputs: Inputs, note: str = _NOTE) -> Explanation:
    """Reduce the points of the modes in `found` to the `inputs` that g takes, with a `note`."""
    rows = (mode.row[: len(inputs.names)] for mode in found.modes)
    pairs = zip(found.modes, rows, strict=True)
    modes = tuple(replace(mode, row=row, point=inputs.arguments(list(row))) for mode, row in pairs)
    return replace(found, modes=modes, notes=(*found.notes, note) if modes else found.notes)

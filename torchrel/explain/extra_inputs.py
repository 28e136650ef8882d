"""Lets g's scatter and a measurement's error enter an explanation as standard normal inputs."""

from collections.abc import Sequence
from dataclasses import replace

from torchrel.explain.explanation import Explanation
from torchrel.explain.modes import place_of
from torchrel.inputs import Inputs, Normal

SCATTER_NOTE = (
    "The scatter is listed as a standard normal input that adds to its margin, so its derivatives "
    "are per its own standard deviation."
)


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


def for_inputs(found: Explanation, inputs: Inputs, note: str) -> Explanation:
    """Reduce the points of the modes in `found` to the `inputs` that g takes, with a `note`."""
    modes = []
    for mode in found.modes:
        place = replace(place_of(mode), row=place_of(mode).row[: len(inputs.names)])
        modes.append(replace(mode, point=inputs.arguments(list(place.row)), _place=place))
    return replace(found, modes=tuple(modes), notes=(*found.notes, note)) if modes else found

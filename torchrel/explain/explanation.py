"""Gathers the failure modes, the importance and the sensitivities of a result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import torch

from torchrel.explain import display
from torchrel.explain.factors import AT_ORIGIN, read_characteristic
from torchrel.explain.importance import importance
from torchrel.explain.influence import Sensitivity, is_unresolved, sensitivity
from torchrel.explain.modes import Mode, find_modes, with_characteristic
from torchrel.explain.sample import Sample, failure_sample, limit_surface
from torchrel.explain.tables import Tabulated, TextTable, json_ready, note_table
from torchrel.explain.view import View
from torchrel.inputs import Circles, Inputs
from torchrel.pools import Draws

# A printed explanation lists this many modes and inputs. The modes' tables share `_SHOWN_INPUTS`
# rows, but each has at least `_LEAST_INPUTS`.
_SHOWN_MODES, _SHOWN_INPUTS, _LEAST_INPUTS = 5, 15, 4


@dataclass(frozen=True, repr=False)
class Explanation(Tabulated):
    """How the structure fails and what drives it, according to the surrogate's mean.

    Attributes:
        modes: The failure modes with at least 0.5 % of Pf, largest share first.
        importance: Each random input's share in the direction of failure; they sum to one. For a
            flat limit state they are FORM's α², or its γ² if the inputs are correlated.
        sensitivity: The derivatives of Pf and β in each random input's mean and deviation.
        notes: Why a part is empty, or should be read with care.
        characteristic: The characteristic values that were stated, by input.
    """

    modes: tuple[Mode, ...] = ()
    importance: dict[str, float] = field(default_factory=dict)
    sensitivity: dict[str, Sensitivity] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    characteristic: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Convert the explanation to plain data.

        Returns:
            All attributes as strict JSON, with None for a number that is not finite.
        """
        return json_ready(self)

    def _tables(self) -> list[TextTable]:
        modes, notes = self.modes[:_SHOWN_MODES], list(self.notes)
        names = sorted(self.importance, key=lambda name: -self.importance[name])
        each = max(_SHOWN_INPUTS // max(len(modes), 1), _LEAST_INPUTS)
        if len(self.modes) > _SHOWN_MODES:
            notes.append(f"These are the {_SHOWN_MODES} largest of {len(self.modes)} modes.")
        if len(names) > _SHOWN_INPUTS:
            notes.append(f"These are the {_SHOWN_INPUTS} most important of {len(names)} inputs.")
        if len(modes) > 1 and len(names) > each:
            notes.append(f"Each mode shows the {each} inputs with the largest alpha.")
        return [
            display.mode_table(modes),
            *(
                display.design_table(mode, f"Mode {k}", self.characteristic, each)
                for k, mode in enumerate(modes, 1)
            ),
            display.input_table(names[:_SHOWN_INPUTS], self.importance, self.sensitivity),
            note_table(notes),
        ]


def relative_to(found: Explanation, characteristic: Mapping[str, float]) -> Explanation:
    """Return `found` with its modes' ratios and partial factors for the `characteristic` values."""
    # With no mode there is nothing to relate, and no name to check against.
    names = found.modes[0].alpha if found.modes else characteristic
    stated = read_characteristic(characteristic, names)
    modes = tuple(with_characteristic(mode, stated) for mode in found.modes)
    return replace(found, modes=modes, characteristic=stated)


@torch.no_grad()
def explain(
    view: View, pool: Sample, inputs: Inputs, draws: Draws, beta: float, cautions: tuple[str, ...]
) -> Explanation:
    """Explain a result.

    Args:
        view: Its surrogates.
        pool: Its weighted points, from which the sampling starts.
        inputs: Its random variables.
        draws: The source of random numbers.
        beta: Its reliability index.
        cautions: Notes to include if there is anything to explain.

    Returns:
        The explanation. Parts that cannot be computed are empty, and a note says why.
    """
    sample = failure_sample(view, pool, draws)
    if sample is None:
        return Explanation(notes=("The surrogate predicts no failure, so none can be explained.",))
    modes, surface = find_modes(view, sample, inputs), limit_surface(view, sample)
    fails = view.system.fails(sample.means)
    # The failure region and the safe region have the same |β|, and the smaller of their
    # probabilities is the more accurate.
    smaller = min(float(sample.weights[fails].sum()), float(sample.weights[~fails].sum()))
    if not (smaller > 0 and (shares := importance(view, sample, surface, inputs))):
        note = "No limit state is in reach, so the inputs have no importance or sensitivity."
        return Explanation(modes, notes=(*cautions, note))
    if any(mode.beta < AT_ORIGIN for mode in modes):
        where = " at some headings" * bool(Circles(inputs).round)
        note = f"The inputs' medians fail{where}, so they are the most likely failure point."
        cautions += (note,)
    derivatives = sensitivity(view, surface, inputs, NormalDist().inv_cdf(smaller), beta)
    return Explanation(modes, shares, derivatives, cautions + unresolved_note(derivatives))


def unresolved_note(derivatives: Mapping[str, Sensitivity]) -> tuple[str, ...]:
    """Return a note that names the inputs with an unresolved derivative, if there are any."""
    if not (unresolved := [repr(name) for name, s in derivatives.items() if is_unresolved(s)]):
        return ()
    more = len(unresolved) - _SHOWN_INPUTS
    listed = ", ".join(unresolved[:_SHOWN_INPUTS]) + f" and {more} more" * (more > 0)
    return (
        f"A derivative in {listed} is not resolved, and is NaN: its error is over half its "
        "size. The runs say little about an input that adds little scatter to g. Widen its "
        "scatter, lower rtol, or compare two analyses.",
    )

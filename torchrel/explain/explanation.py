"""Failure modes, importance and sensitivities, gathered and shown."""

import math
from dataclasses import asdict, dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from torchrel.explain.importance import importance
from torchrel.explain.influence import Sensitivity, sensitivity
from torchrel.explain.modes import Mode, find_modes
from torchrel.explain.sample import Sample, failure_sample, limit_surface
from torchrel.explain.tables import Table, Tabulated, json_ready, note_table
from torchrel.explain.view import View
from torchrel.inputs import Inputs
from torchrel.pools.draws import Draws

_SHOWN_MODES, _SHOWN_INPUTS = 5, 15


@dataclass(frozen=True, repr=False)
class Explanation(Tabulated):
    """How the structure fails and what drives it, according to the surrogate's mean.

    Attributes:
        modes: The failure modes with at least 0.5 % of Pf, largest share first.
        importance: Each random input's share in the direction of failure; they sum to one. For a
            flat limit state they are FORM's α², or its γ² if the inputs are correlated.
        sensitivity: The derivatives of Pf and β in each random input's mean and deviation.
        notes: Why a part is empty, or should be read with care.
    """

    modes: tuple[Mode, ...] = ()
    importance: dict[str, float] = field(default_factory=dict)
    sensitivity: dict[str, Sensitivity] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Everything as strict JSON, with None for a number that is not finite."""
        record = asdict(self)
        for mode in record["modes"]:
            del mode["row"]
        return json_ready(record)

    def _tables(self) -> list[Table]:
        names = list(self.importance or (self.modes[0].point if self.modes else ()))
        names.sort(key=lambda name: -self.importance.get(name, 0.0))
        notes = list(self.notes)
        if len(self.modes) > _SHOWN_MODES:
            notes.append(f"These are the {_SHOWN_MODES} largest of {len(self.modes)} modes.")
        if len(names) > _SHOWN_INPUTS:
            notes.append(f"These are the {_SHOWN_INPUTS} most important of {len(names)} inputs.")
        names = names[:_SHOWN_INPUTS]
        return [self._mode_table(names), self._input_table(names), note_table(notes)]

    def _mode_table(self, names: list[str]) -> Table:
        modes = self.modes[:_SHOWN_MODES]
        if not modes:
            return Table([])
        rows = [
            ["Share of Pf", *(f"{100 * mode.share:.1f} %" for mode in modes)],
            ["Beta", *(f"{mode.beta:.2f}" for mode in modes)],
            *([f"At {name} =", *(_value(mode.point[name]) for mode in modes)] for name in names),
        ]
        if any(mode.margins != ("g",) for mode in modes):
            rows.insert(0, ["Fails by", *(" & ".join(mode.margins) for mode in modes)])
        return Table(rows, ["Failure mode", *(str(k + 1) for k in range(len(modes)))])

    def _input_table(self, names: list[str]) -> Table:
        rows = []
        for name in names if self.sensitivity else ():
            s = self.sensitivity[name]
            values = (s.dbeta_dmean, s.dbeta_dstd, s.dpf_dmean, s.dpf_dstd)
            cells = map(_derivative, values)
            rows.append([name, f"{100 * self.importance[name]:.1f} %", *cells])
        header = ["Input", "Importance", "dBeta/dMean", "dBeta/dStd", "dPf/dMean", "dPf/dStd"]
        return Table(rows, header)


def _derivative(value: float) -> str:
    return "none" if not math.isfinite(value) else f"{value:+.3g}" if value else "0"


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.min():.3g} to {value.max():.3g}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@torch.no_grad()
def explain(
    view: View, pool: Sample, inputs: Inputs, draws: Draws, beta: float, cautions: tuple[str, ...]
) -> Explanation:
    """From a result's `pool` and `beta`. `cautions` apply if there is anything to explain."""
    sample = failure_sample(view, pool, draws)
    if sample is None:
        return Explanation(notes=("The surrogate predicts no failure, so none can be explained.",))
    modes, surface = find_modes(view, sample, inputs), limit_surface(view, sample)
    fails = view.system.fails(sample.means)
    # β² is the same from either side, and the smaller side is the better known.
    smaller = min(float(sample.weights[fails].sum()), float(sample.weights[~fails].sum()))
    if not (smaller > 0 and (shares := importance(view, sample, surface, inputs))):
        note = "No limit state is in reach, so the inputs have no importance or sensitivity."
        return Explanation(modes, notes=(*cautions, note))
    if any(mode.beta < 1e-3 for mode in modes):
        cautions += ("The inputs' medians fail, so they are the most likely failure point.",)
    derivatives = sensitivity(view, surface, inputs, NormalDist().inv_cdf(smaller), beta)
    if unresolved := [repr(name) for name, each in derivatives.items() if each.unresolved]:
        more = len(unresolved) - _SHOWN_INPUTS
        listed = ", ".join(unresolved[:_SHOWN_INPUTS]) + f" and {more} more" * (more > 0)
        cautions += (
            f"A derivative in {listed} is not resolved, and is NaN: its error is over half its "
            "size. The runs say little about an input that adds little scatter to g. Widen its "
            "scatter, lower rtol, or compare two analyses.",
        )
    return Explanation(modes, shares, derivatives, cautions)

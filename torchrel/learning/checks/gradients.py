"""Checks the gradients of g against a finite difference, which usually costs one run.

A wrong adjoint is common, and a surrogate would believe it. So g is run a short step from the first
run that has a gradient. By the mean value theorem, its change lies between those that the gradients
at the two ends predict, even across a kink. If it does not, a longer step the other way rules out
noise, rounding and a jump before the gradient is refused.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Gradients, Kind, Status
from torchrel.inputs.derived.chain import ChainRule
from torchrel.learning.cases import Knowledge
from torchrel.learning.step import Findings
from torchrel.records.data import Evaluations
from torchrel.records.sameness import value_error

# The lengths of the two steps in standard normal space. Over the first, most g are nearly linear.
# Over the second, g changes by far more than a solver's noise.
_STEPS = (0.1, -0.6)
# A gradient is wrong if it misses the change by this share of its length times the step's. An
# adjoint that is a few per cent off passes, and the surrogate allows for that.
_TOLERANCE = 0.07
# Of many margins, only this many are checked: those nearest to failure, since they decide Pf.
_CHECKED = 8
# If a bound or a crash spoils the check of one run, the next is tried. Each try costs a run of g,
# so only this many are.
_MOST_TRIES = 3


def check_gradients(known: Knowledge, findings: Findings, chain: ChainRule) -> Findings:
    """Check the gradients of the margins, and those of each output on which there is evidence.

    Args:
        known: The step's runs and surrogates.
        findings: The question's conclusions from them.
        chain: Converts gradients to standard normal space.

    Returns:
        The findings. If a check needs a run, that is wanted first and the study is kept running.

    Raises:
        ValueError: A gradient is wrong.
    """
    evidence = (each.runs.take(known.sources.believed) for each in known.fits.estimand.evidence)
    for data in (known.data, *evidence):
        if data.gradients and (due := _GradientCheck(known, data, data.gradients, chain).due()):
            findings = replace(findings, status=Status.RUNNING, wanted=[*due, *findings.wanted])
    return findings


@dataclass(frozen=True)
class _GradientCheck:
    """The check of some outputs of g. `data` has them in the runs that count, with `gradients`."""

    known: Knowledge
    data: Evaluations
    gradients: Gradients
    chain: ChainRule

    def due(self) -> list[Tensor]:
        """The points still to be run, for one of the study's own runs and for one given run."""
        origins, sources = self.data.origins, self.known.sources
        rows = (self.gradients.values.nan_to_num(0) != 0).flatten(1).any(1).nonzero()[:, 0].tolist()
        points = self._due([row for row in rows if origins[row] != "given"])
        # A given run is checked once its values are known to be those of this model.
        if sources.checked and not sources.contradicted:
            points += self._due([row for row in rows if origins[row] == "given"])
        return points

    def _due(self, rows: Sequence[int]) -> list[Tensor]:
        """The point to run for the first of `rows` that can be checked, if it is not run yet."""
        data, domain = self.data, self.known.fits.domain
        # A run at the origin comes last: g often has a kink there, and products of inputs vanish.
        for row in sorted(rows, key=lambda row: bool(data.u[row].norm() < 1e-6))[:_MOST_TRIES]:
            start, columns = data.u[row], self.gradients.columns
            claimed = self.chain.to_normal(start[None], self.gradients.values[row : row + 1])[0]
            sizes = claimed.nan_to_num(0).norm(dim=1)
            nearness = (data.y[row, columns] / sizes).masked_fill(claimed.isnan().all(1), math.nan)
            places = nearness.abs().nan_to_num(math.inf, 1e300).argsort()[:_CHECKED]
            # Each margin with a gradient counts as wrong until one of the steps confirms it.
            wrong = ~claimed[places].isnan().all(1)
            unknown = claimed[places[wrong]].isnan().any(0)
            direction = self._direction(claimed[places[0]], unknown, row)
            for length in _STEPS:
                point = domain.as_told((start + length * direction).unsqueeze(0))
                gap, end = (data.u - point).norm(dim=1).min(0)
                if (point - start).norm() < 0.5 * abs(length):  # A bound is in the way.
                    break
                if gap > 0.2 * abs(length):  # No run lies there yet, even allowing for rounding.
                    return [point]
                if not (found := self._compared(row, int(end), places)):
                    break
                wrong, predicted = wrong & found[0], found[1]
                if not wrong.any():
                    return []
            else:
                place = int(wrong.nonzero()[0])
                raise self._refusal(row, int(end), int(places[place]), float(predicted[place]))
        return []

    def _direction(self, gradient: Tensor, unknown: Tensor, row: int) -> Tensor:
        """A unit step that leaves out the inputs whose derivatives are `unknown`.

        One part of it follows the `gradient`, which tests its size. Another part has random
        weights, which tests its single entries.
        """
        draws, gradient = self.known.fits.domain.draws, gradient.nan_to_num(0)
        shares = draws.tensor(draws.generator("gradient", row).uniform(0.3, 1, len(gradient)))
        # Entries that are exactly zero may have been forgotten, and get a part of their own.
        parts = torch.stack([gradient, shares * gradient.sign(), shares * (gradient == 0)])
        return normalize(normalize(parts * ~unknown).sum(0), dim=0)

    def _compared(self, row: int, end: int, places: Tensor) -> tuple[Tensor, Tensor] | None:
        """Which margins miss their change between two runs, and their predictions of it.

        It is None if either run gave no value.
        """
        pair, columns = self.data.observations()[[row, end]], self.gradients.columns[places]
        if not pair.are(Kind.VALUE)[:, columns].any(1).all():
            return None
        ends = self.chain.to_normal(pair.x, self.gradients.values[[row, end]][:, places])
        step, change = pair.x[1] - pair.x[0], pair.y[1, columns] - pair.y[0, columns]
        ends = torch.where(ends.isnan(), ends[0], ends).nan_to_num(0)
        predicted, slack = ends @ step, _TOLERANCE * ends.norm(dim=2).amax(0) * step.norm()
        rounding = slack.new_tensor(value_error(pair.y[:, columns].numpy())).amin(0)
        slack += 2 * rounding + 1e-6 * pair.y[0, columns].abs()  # The last is for float32.
        missed = (change < predicted.amin(0) - slack) | (change > predicted.amax(0) + slack)
        return missed & pair.are(Kind.VALUE)[:, columns].all(0), predicted.mean(0)

    def _refusal(self, row: int, end: int, place: int, predicted: float) -> ValueError:
        """The error for a wrong gradient, with the likeliest of the usual causes."""
        data, inputs = self.data, self.known.fits.domain.inputs
        column = int(self.gradients.columns[place])
        change = float(data.y[end, column] - data.y[row, column])
        mean = self.gradients.values[[row, end], place].nanmean(0).nan_to_num(0)
        x = data.x[[row, end]][:, list(map(inputs.names.index, inputs.random_names))]
        # The change that the gradient would predict if each of the usual mistakes were undone.
        if_normal = float(mean @ (data.u[end] - data.u[row]))
        if_logs = float(mean @ (x[1] / x[0]).log().nan_to_num(0, 0, 0))
        causes = {
            "Its sign is reversed, as for a response in place of the margin.": -predicted,
            "It seems to be in standard normal space, not in the inputs' own units.": if_normal,
            "It seems to be in the inputs' logarithms, not in their values.": if_logs,
        }
        zeros = [name for name, entry in zip(inputs.random_names, mean, strict=True) if entry == 0]
        cause = "Check its scale, its units and the order of its entries."
        if zeros:
            cause += f" It is 0 or unknown in {', '.join(zeros[:_CHECKED])}: is an input detached?"
        fitting = (text for text, own in causes.items() if abs(own - change) < 0.05 * abs(change))
        first, last = (self.known.sources.believed[k] for k in (row, end))
        return ValueError(
            f"The gradient of {data.margins[column]} is wrong. From run {first} to run {last} "
            f"(counted from 0), it predicts a change of {predicted:.4g}, but the change is "
            f"{change:.4g}. A shorter step disagrees too. {next(fitting, cause)} The runs are "
            "kept: after mending the gradient, give their values to a new study, by data=(X, y)."
        )

"""What gradients change in a study: the size of its initial design, and one run that checks them.

A wrong adjoint is common, and a surrogate would believe it. So g is run a short step from the first
run that has a gradient. By the mean value theorem, its change lies between those that the gradients
at the two ends predict, even across a kink. If it does not, a longer step the other way rules out
noise, rounding and a jump before the gradient is refused.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Kind, Note, Status
from torchrel.inputs import joint_of
from torchrel.inputs.derived.chain import ChainRule
from torchrel.learning.cases import Knowledge
from torchrel.learning.method import Method, Parts
from torchrel.learning.step import Findings
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.models.selection.choice import AutoKriging
from torchrel.pools import Domain, ImportancePool
from torchrel.pools.subspace import MANY_INPUTS, SubspacePool
from torchrel.records.data import Evaluations
from torchrel.records.sameness import value_error

# The design has this many runs with gradients, and one more for each input that has no derivative.
GRADIENT_DESIGN = 3
# The lengths of the two steps in standard normal space.
_STEPS = (0.1, -0.6)
# A gradient is wrong if it misses the change by this share of its length times the step's. An
# adjoint that is a few per cent off passes, and the surrogate allows for that.
_TOLERANCE = 0.07
# So many margins are checked, those nearest to failure.
_CHECKED = 8


def gradient_obstacle(method: Method, noise: object) -> str | None:
    """Why a study with these options cannot use gradients, and the cure; or None if it can."""
    if noise is not None:
        return (
            "Gradients cannot be combined with noise=. Leave out one of them. A little noise from "
            "a mesh needs no declaration."
        )
    if method.surrogate != AutoKriging():
        return "Only the default surrogate, AutoKriging(), takes gradients. Leave out one of them."
    return None


def with_gradients(parts: Parts, domain: Domain) -> Parts:
    """The method for runs with gradients, which may have far more inputs than there are runs."""
    suits = domain.draws.dim >= MANY_INPUTS and not joint_of(domain.inputs).discrete
    if suits and isinstance(parts.pool, ImportancePool):
        return replace(parts, pool=SubspacePool(parts.pool.size))
    return parts


def design_size(runs: Evaluations | None, usual: int, expected: bool) -> int:
    """How many runs the first estimate needs. The answer stays the same once there are that many.

    Args:
        runs: The runs that have values.
        usual: The size of the design without gradients.
        expected: Whether further runs are said to come with gradients.
    """
    if not runs or runs.gradients is None:
        return min(max(GRADIENT_DESIGN, len(runs or ()) + 1), usual) if expected else usual
    values = runs.gradients.values[:usual]
    # A run on a plateau has a gradient of zero, which says nothing of the way to failure.
    counted = (values.nan_to_num(0) != 0).flatten(1).any(1).cumsum(0)
    unknown = (~values.isnan()).cumsum(0) == 0
    lacking = unknown.all(1).sum(1)
    if len(runs.margins) <= MOST_SEPARATE:  # Each has a surrogate, and the least known decides.
        absent = values.shape[2] * (values.shape[1] < len(runs.margins))
        lacking = unknown.sum(2).amax(1).clamp(min=absent)
    sizes = torch.arange(1, len(values) + 1, device=values.device)
    needed = (GRADIENT_DESIGN + lacking).maximum(sizes + GRADIENT_DESIGN - 1 - counted)
    enough = (sizes >= needed).nonzero()[:, 0]
    return min(int(enough[0]) + 1 if len(enough) else int(needed[-1]), usual)


def on_absence(runs: Evaluations, option: object) -> Iterator[Note]:
    """Warn if gradients were announced and no run has one. Raise if autograd never found any."""
    own = runs.take([row for row, origin in enumerate(runs.origins) if origin != "given"])
    if (
        option
        and runs.gradients is None
        and len(own.y[own.succeeded, 0].unique()) >= GRADIENT_DESIGN
    ):
        if option == "autograd":
            raise ValueError(
                "g returns nothing that torch can differentiate. Compute it from the tensors that "
                "it gets, without float(), .item(), .detach(), math or NumPy; or leave out "
                "gradient=. The runs so far are kept."
            )
        yield Note("No run gave a gradient. With gradient=True, return the pair (value, gradient).")


@dataclass(frozen=True)
class GradientCheck:
    """The test of the first gradient among the runs `known.data`."""

    known: Knowledge
    chain: ChainRule

    def amended(self, findings: Findings) -> Findings:
        """Return the findings with any run that the check still needs, or raise ValueError."""
        data, sources = self.known.data, self.known.sources
        assert data.gradients is not None
        rows = (data.gradients.values.nan_to_num(0) != 0).flatten(1).any(1).nonzero()[:, 0].tolist()
        groups = [[row for row in rows if data.origins[row] != "given"]]
        # A given run is checked once its values are known to be those of this model.
        if sources.checked and not sources.contradicted:
            groups.append([row for row in rows if data.origins[row] == "given"])
        wanted = [point for group in groups for point in self._due(group)]
        if not wanted:
            return findings
        return replace(findings, status=Status.RUNNING, wanted=[*wanted, *findings.wanted])

    def _due(self, rows: Sequence[int]) -> list[Tensor]:
        """The point to run for the first of `rows` that can be checked, if it is not run yet."""
        data, domain = self.known.data, self.known.fits.domain
        assert data.gradients is not None
        # At the origin, g often has a kink, and products of inputs vanish.
        for row in sorted(rows, key=lambda row: bool(data.u[row].norm() < 1e-6))[:3]:
            start, columns = data.u[row], data.gradients.columns
            claimed = self.chain.to_normal(start[None], data.gradients.values[row : row + 1])[0]
            sizes = claimed.nan_to_num(0).norm(dim=1)
            nearness = (data.y[row, columns] / sizes).masked_fill(claimed.isnan().all(1), math.nan)
            places = nearness.abs().nan_to_num(math.inf, 1e300).argsort()[:_CHECKED]
            wrong = ~claimed[places].isnan().all(1)
            direction = self._direction(
                claimed[places[0]], claimed[places[wrong]].isnan().any(0), row
            )
            for length in _STEPS:
                point = domain.as_told((start + length * direction).unsqueeze(0))
                gap, end = (data.u - point).norm(dim=1).min(0)
                if (point - start).norm() < 0.5 * abs(length):  # A bound is in the way.
                    break
                if gap > 0.2 * abs(length):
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
        """A unit step along the `gradient`, to test its size, and at random, for its entries."""
        draws, gradient = self.known.fits.domain.draws, gradient.nan_to_num(0)
        shares = draws.tensor(draws.generator("gradient", row).uniform(0.3, 1, len(gradient)))
        # Entries that are exactly zero may have been forgotten, and get a part of their own.
        parts = torch.stack([gradient, shares * gradient.sign(), shares * (gradient == 0)])
        return normalize(normalize(parts * ~unknown).sum(0), dim=0)

    def _compared(self, row: int, end: int, places: Tensor) -> tuple[Tensor, Tensor] | None:
        """Which margins miss their change between two runs, and their predictions of it.

        It is None if either run gave no value.
        """
        data = self.known.data
        assert data.gradients is not None
        pair, columns = data.observations()[[row, end]], data.gradients.columns[places]
        if not pair.are(Kind.VALUE)[:, columns].any(1).all():
            return None
        ends = self.chain.to_normal(pair.x, data.gradients.values[[row, end]][:, places])
        step, change = pair.x[1] - pair.x[0], pair.y[1, columns] - pair.y[0, columns]
        ends = torch.where(ends.isnan(), ends[0], ends).nan_to_num(0)
        predicted, slack = ends @ step, _TOLERANCE * ends.norm(dim=2).amax(0) * step.norm()
        rounding = slack.new_tensor(value_error(pair.y[:, columns].numpy())).amin(0)
        slack += 2 * rounding + 1e-6 * pair.y[0, columns].abs()  # The last is for float32.
        missed = (change < predicted.amin(0) - slack) | (change > predicted.amax(0) + slack)
        return missed & pair.are(Kind.VALUE)[:, columns].all(0), predicted.mean(0)

    def _refusal(self, row: int, end: int, place: int, predicted: float) -> ValueError:
        """The error for a wrong gradient, with the likeliest of the usual causes."""
        data, inputs = self.known.data, self.known.fits.domain.inputs
        assert data.gradients is not None
        column, given = int(data.gradients.columns[place]), data.gradients.values[[row, end], place]
        change, mean = (
            float(data.y[end, column] - data.y[row, column]),
            given.nanmean(0).nan_to_num(0),
        )
        x = data.x[[row, end]][:, list(map(inputs.names.index, inputs.random_names))]
        causes: dict[str, float | Tensor] = {
            "Its sign is reversed, as for a response in place of the margin.": -predicted,
            "It seems to be in standard normal space, and must be in the inputs' own units.": (
                mean @ (data.u[end] - data.u[row])
            ),
            "It seems to be in the inputs' logarithms, and must be in their values.": (
                mean @ (x[1] / x[0]).log().nan_to_num(0, 0, 0)
            ),
        }
        zeros = [name for name, entry in zip(inputs.random_names, mean, strict=True) if entry == 0]
        cause = "Check its scale, its units and the order of its entries."
        if zeros:
            cause += f" It is 0 or unknown in {', '.join(zeros[:_CHECKED])}: is an input detached?"
        fitting = (
            text
            for text, other in causes.items()
            if abs(float(other) - change) < 0.05 * abs(change)
        )
        return ValueError(
            f"The gradient of {data.margins[column]} is wrong. From run {row} to run {end} "
            f"(counted from 0), it predicts a change of {predicted:.4g}, but the change is "
            f"{change:.4g}. A shorter step disagrees too. {next(fitting, cause)} The runs are "
            "kept: after mending the gradient, give their values to a new study, by data=(X, y)."
        )

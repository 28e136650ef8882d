"""A trend that is the least of several planes, for a g that is the least of several margins.

`gp/softmin.py` has the formula. With the softmin's weights held, it is linear in the planes and in
the softness τ, which gives the columns of Laplace's approximation. A plane that all pieces share
is left to the linear trend.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.models.gp import Form, ParameterPrior, TrainingData, plane_basis, softmin, whitener
from torchrel.models.gp.likelihood import Solution
from torchrel.models.gp.parts import STRUCTURE_PENALTY, Effort, Layout, Slot
from torchrel.models.gp.softmin import EnvelopeFinder, LeastSquares
from torchrel.models.parts.terms import ShapedTerms, terms_of

# More planes than these are seldom determined by the points that a study has.
_MOST_PIECES = 8
# An envelope is sought once there are this many times the points that one plane needs. With fewer,
# a second plane fits anything, and in hundreds of inputs the search would take seconds.
_LEAST_PLANES = 1.5
# The planes' log variances are expected to differ from one another by about this much.
_SPREAD_BETWEEN_PIECES = 1.5
# The Gauss–Newton steps that move the planes between two fits of the kernel.
_POLISHING_STEPS = 6


@dataclass(frozen=True)
class Envelope(ShapedTerms):
    """`shape` holds the coefficients of the planes, `pieces` × (1 + d), and then τ.

    Each plane is a group of terms. The entropy and the inputs' squares are the last group.
    """

    pieces: int
    divides = True

    def phrases(self) -> dict[str, str]:
        return {"trend": f"the least of {self.pieces} planes as trend"}

    def groups(self, width: int) -> tuple[int, ...]:
        return (width // (self.pieces + 1),) * (self.pieces + 1)

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        prior = super().prior(form, training)
        planes = prior.covariance[:-1, :-1]
        planes[:] = planes[0, 0]
        planes[range(self.pieces), range(self.pieces)] += _SPREAD_BETWEEN_PIECES**2
        return prior

    def inputs(self, z: Tensor) -> Tensor:
        pieces = softmin.piece_columns(self.shape.to(z), plane_basis(z))
        return torch.cat([pieces, softmin.shared_squares(z)], -1)

    def refitted(self, z: Tensor, fit: Solution) -> "Envelope":
        variances, squares = fit.theta_of(self.slot).exp(), softmin.shared_squares(z)
        ratio = variances[:-1].repeat_interleave(1 + z.shape[1])
        # τ is fitted as freely as the freest plane.
        ratio = torch.cat([ratio, ratio.max().view(1)])
        rest = fit.matrix_without(self.slot, z) + variances[-1] * squares @ squares.T
        problem = LeastSquares(plane_basis(z), fit.warped, whitener(rest), ratio)
        return self.with_shape(problem.descend(self.shape[None], [None] * _POLISHING_STEPS)[0])

    def memberships(self, z: Tensor) -> Tensor:
        return softmin.log_weights(self.shape, plane_basis(z)).exp()

    def sparsest(self, z: Tensor) -> Tensor:
        """The first of the rows is the point where that plane governs most clearly."""
        values, order = softmin.plane_values(self.shape, plane_basis(z)).T.sort(1)
        pieces, counts = order[:, 0].unique(return_counts=True)
        rows = (order[:, 0] == pieces[counts.argmin()]).nonzero()[:, 0]
        return rows[(values[rows, 0] - values[rows, 1]).argsort()]

    def started(self, form: Form, neighbour: Solution) -> "Envelope":
        other, before, training = terms_of(neighbour.form), neighbour.form, neighbour.training
        assert other is not None
        same_warp = form[Slot.WARP] == before[Slot.WARP]
        if self == other and same_warp and form.space == before.space:
            return self
        values, rows = neighbour.warped if same_warp else training.y, training.valued
        finder = EnvelopeFinder(training.points[form.space][rows], values[rows])
        if isinstance(other, Envelope) and other.pieces != self.pieces:
            change = finder.with_one_more if self.pieces > other.pieces else finder.with_one_less
            return self.with_shape(change(other.shape))
        regions = other.memberships(training.points[before.space])[rows]
        return self.with_shape(finder.with_weights(regions))

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        now = terms_of(form)
        if isinstance(now, Envelope):
            counts = (now.pieces - 1, now.pieces + 1)
            yield from (form.with_parts(Envelope(k)) for k in counts if 2 <= k <= _most(training))
        elif form.divides:
            # What looked like a jump between two regions may be a kink.
            yield form.with_parts(Envelope(2))

    @classmethod
    def restarts(cls, best: Solution) -> Iterator[Form]:
        """The better of two least-squares envelopes.

        One has the best form's space and warp. The other is in physical space without a warp, where
        margins are most often linear.
        """
        plain, training, found = best.form.simplified, best.training, []
        if len(training.values) < _LEAST_PLANES * (training.dim + 1):
            return
        unwarped = replace(plain.without(Slot.WARP), space=training.physical_space)
        log_slope = float(best.equations.warp.log_slope(training.values).sum())
        rows = training.valued
        trials = {unwarped: (training.y, 0.0), plain: (best.warped, log_slope)}
        for form, (values, log_jacobian) in trials.items():
            finder = EnvelopeFinder(training.points[form.space][rows], values[rows])
            evidence, shape = finder.afresh(_most(training))
            envelope = Envelope(len(softmin.planes_of(shape, training.dim)), shape=shape)
            found.append((evidence + log_jacobian, form.with_parts(envelope)))
        yield max(found, key=lambda entry: entry[0])[1]

    def penalty(self, training: TrainingData) -> float:
        return STRUCTURE_PENALTY * self.pieces

    def effort(self, neighbour: Form) -> Effort:
        other = neighbour[self.slot]
        no_new_plane = isinstance(other, Envelope) and other.pieces >= self.pieces
        return Effort.NONE if no_new_plane else Effort.GUESSES

    def borrowed(self, default: Tensor, form: Form, neighbour: Solution) -> Tensor:
        other = neighbour.form[self.slot]
        if self == other or not isinstance(other, Envelope):
            return super().borrowed(default, form, neighbour)
        theirs = neighbour.theta_of(self.slot)
        return torch.cat([theirs[:-1].mean().expand(self.pieces), theirs[-1:]])

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        guesses = super().guesses(mean, layout, training)
        for guess in guesses:
            # The shared curvature starts small, so that the planes have to explain g.
            guess[layout[self.slot].stop - 1] = -3.0
        return guesses


def _most(training: TrainingData) -> int:
    """One plane more than the points could determine, since some planes may have few points."""
    return min(_MOST_PIECES, len(training.values) // (training.dim + 1) + 1)

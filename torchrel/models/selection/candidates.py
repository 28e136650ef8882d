"""One form of Kriging, fitted: a candidate for the surrogate."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import torch
from torch import Tensor

from torchrel._base import Observations, State
from torchrel.models.gp import Form, FormSpec, Objective, TrainingData
from torchrel.models.gp.likelihood import Likelihood, Solution
from torchrel.models.gp.parts import Effort, Slot
from torchrel.models.interface.surrogates import FittedSurrogate, is_slight
from torchrel.models.parts.jump import Jump
from torchrel.models.parts.terms import terms_of
from torchrel.models.regions.branches import JumpSurrogate
from torchrel.models.regions.classifier import ClassifierState, fit_classifier

# The Newton steps allowed from a form's own or a neighbour's parameters, and from a guess. They can
# be few, since the study's next step goes on from there.
_WARM_STEPS, _COLD_STEPS = 8, 15
# The distance, in standard normal space, at which further runs measure the slopes at a point. It is
# short, so that they are likely to lie on the same piece.
_GRADIENT_STEP = 0.4
# A prediction error of this share of a typical value does not change Pf.
_EXACT = 3e-4


class FormState(State, frozen=True):
    """A form's last fit."""

    form: FormSpec
    theta: tuple[float, ...]
    shape: tuple[float, ...]
    regions: ClassifierState | None
    behind: float
    """The nats by which its evidence lay behind the best form's."""
    fitted: int
    """The number of values at that fit."""
    scanned: int
    """The number of values when it was last fitted from guesses."""

    def restored(self, training: TrainingData) -> Form:
        """The form, with the shape that its terms had."""
        form = Form.restored(self.form, training.rival_kernels)
        if (terms := terms_of(form)) is None:
            return form
        return form.with_parts(terms.with_shape(training.y.new_tensor(self.shape)))

    def candidate(self, training: TrainingData) -> "Candidate":
        """The candidate that had this state, with the same data."""
        likelihood = Likelihood(self.restored(training), training, restricted=True)
        solution = likelihood.at(training.y.new_tensor(self.theta))
        return Candidate(solution, -self.behind, self.regions)


@dataclass(frozen=True)
class Candidate:
    solution: Solution
    log_evidence: float
    regions: ClassifierState | None = None
    """If the form has a jump: the classifier of its two branches."""

    @property
    def form(self) -> Form:
        return self.solution.form

    def rebuilt(self, training: TrainingData) -> "Candidate":
        """The same fit, solved anew from its state, so that no tensor is of inference mode."""
        return self.state(0.0, 0).candidate(training)

    def state(self, behind: float, scanned: int) -> FormState:
        theta, count = tuple(self.solution.theta.tolist()), len(self.solution.warped)
        terms = terms_of(self.form)
        shape = () if terms is None else tuple(terms.shape.tolist())
        return FormState(self.form.spec(), theta, shape, self.regions, behind, count, scanned)

    def with_regions(self, start: ClassifierState | None) -> "Candidate":
        """A jump, with the evidence of its labels added: each branch must fill a region."""
        jump, training = self.form[Slot.EXTRA], self.solution.training
        assert isinstance(jump, Jump)
        if not jump.is_credible(training):
            return replace(self, log_evidence=-math.inf)
        labels = Observations.of_signs(training.u, jump.shape == 0)
        regions = fit_classifier(labels, start, spaces=training.spaces)[1]
        return Candidate(self.solution, self.log_evidence + regions.log_evidence, regions)

    def surrogate(self) -> FittedSurrogate:
        if self.regions is not None:
            return JumpSurrogate.of_jump(self.solution, self.regions)
        fitted, training = FittedSurrogate.of(self.solution), self.solution.training
        return replace(fitted, remark=_remark(fitted, training) if self.form.noisy else "")

    def with_sparsest(self, fitted: FittedSurrogate) -> FittedSurrogate:
        """`fitted`, with the rows of the piece or branch that has the fewest, and points to add.

        If that piece has too few points to determine its gradient, it could govern where it is not
        thought to. So runs are wanted along each direction that its points do not span.
        """
        terms, training = terms_of(self.form), self.solution.training
        assert terms is not None
        rows = terms.sparsest(training.points[self.form.space])
        own = training.u[rows]
        unknown = torch.linalg.svd(own - own[0]).Vh[len(own) - 1 :]
        # The steps lead away from the origin, where the piece is more likely still to govern.
        steps = _GRADIENT_STEP * unknown * torch.where(unknown @ own[0] < 0, -1, 1).unsqueeze(1)
        return replace(fitted, unresolved=own[0] + steps, sparsest_rows=tuple(rows.tolist()))


def fit_form(
    form: Form,
    training: TrainingData,
    last_theta: tuple[float, ...] | None,
    neighbour: Solution | None,
    rescan: bool,
    bar: float,
) -> Candidate:
    """Fit `form` from its own last parameters and from a neighbour's, if there are any.

    With `rescan` it may also start from guesses, which frees it from a local maximum that earlier
    data favoured. The fit is cut short once its evidence is unlikely to reach `bar`.
    """
    z, penalty = training.points[form.space], form.penalty(training)
    terms, likelihood = terms_of(form), Likelihood(form, training, restricted=True)
    objective = Objective(likelihood, regularized=True)
    warm = [] if last_theta is None else [z.new_tensor(last_theta)]
    cold: list[Tensor] = []
    effort = Effort.GUESSES
    if neighbour is not None:
        effort = reduce(or_, (part.effort(neighbour.form) for part in form.parts))
        (cold if Effort.MORE_STEPS in effort else warm).append(objective.borrowed(neighbour))
    if rescan and Effort.GUESSES in effort:
        cold += objective.guesses()
    bar = -math.inf if Effort.PATIENCE in effort else bar + penalty

    # A shape is refitted before θ if θ is already good, and otherwise after it.
    settled = last_theta is not None and not cold
    if terms is not None and settled:
        likelihood.exchange(terms.refitted(z, likelihood.at(warm[0])))
    fits = [objective.fit(warm, _WARM_STEPS, bar)] if warm else []
    if cold:
        # Starting afresh is of use only if it can beat the warm start.
        to_beat = max([bar, *(found.log_posterior for found in fits)])
        fits.append(objective.fit(cold, _COLD_STEPS, to_beat))
    best = max(fits, key=lambda found: found.log_evidence)
    if terms is not None and not settled:
        likelihood.exchange(terms.refitted(z, best.solution))
        best = objective.fit([best.solution.theta, *cold[-1:]], _WARM_STEPS, bar)
    return Candidate(best.solution, best.log_evidence - penalty - _needless_accuracy(best.solution))


def _needless_accuracy(fit: Solution) -> float:
    """The nats that a fit owes to predicting more exactly than is of any use.

    Between two forms that are both exact, the sizes of their nuggets would otherwise decide.
    """
    variances = fit.variance * fit.factor.diagonal().square()
    return 0.5 * float(((_EXACT * fit.warped.abs().median()) ** 2 / variances).log1p().sum())


def _remark(fitted: FittedSurrogate, training: TrainingData) -> str:
    """What the user should know of undeclared noise or rounding, as the rest of a sentence."""
    deviation, steps = fitted.warp.c * math.sqrt(fitted.noise), training.rounding
    if training.noise_declared or is_slight(deviation, training):
        return ""
    remarks = []
    if steps is not None:
        remarks.append(
            f"looks rounded, in steps of {float(steps.min()):g}, and the surrogate smooths "
            "that. More digits save calls, and can change Pf: a value rounded to 0 fails."
        )
    if steps is None or fitted.scatter is not None:
        remarks.append(
            f"scatters by about {deviation:.2g} (a standard deviation), from mesh noise or from "
            "detail too fine for the runs so far. Pf is that of the smoothed values."
        )
    return " It also ".join(remarks)

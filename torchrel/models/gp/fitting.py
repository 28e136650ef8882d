"""Finds a Kriging model's parameters by damped Newton steps on the likelihood."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.models.gp.hyperprior import ParameterPrior
from torchrel.models.gp.likelihood import Likelihood, Solution
from torchrel.models.gp.parts import autograd, differences

# No parameter moves further than this in one step, since the quadratic model holds only locally.
_LONGEST_STEP = 2.0
# It is added to the curvature, which keeps the step finite where the likelihood is flat.
_DAMPING = 0.01
# A step that does not lower the cost is shortened to a third, at most this many times.
_TRIALS = 4
# All further steps together seldom gain more than this many times the next one's predicted gain.
_OPTIMISM = 3.0
# A fit ends when a step gains fewer nats than this, which changes no prediction that matters. A
# search of forms can stop sooner, because it goes on from there at the study's next step.
_LEAST_GAIN, _LEAST_GAIN_IN_SEARCH = 0.02, 0.1
# Parameters that are one standard error from their best values lose this many nats.
_NOTICEABLE_GAIN = 0.5


@dataclass(frozen=True)
class FormFit:
    """The best parameters found for one form."""

    solution: Solution
    log_posterior: float
    """Up to a constant. Without the Gaussian prior, it is the log likelihood."""
    log_evidence: float
    """Laplace's approximation, up to a constant."""


class Objective:
    """Minus the log posterior of θ, within the bounds of the parts' priors.

    Unless `regularized`, the prior's Gaussian density is left out, which gives maximum likelihood.
    """

    def __init__(self, likelihood: Likelihood, *, regularized: bool = False) -> None:
        self._likelihood, prior = likelihood, ParameterPrior.joined(likelihood.priors)
        precision = np.linalg.inv(prior.covariance) * regularized
        least = precision + _DAMPING * np.eye(len(precision))
        self._lower, self._upper, self.mean, self._precision, self._least_curvature = map(
            likelihood.training.y.new_tensor,
            (prior.lower, prior.upper, prior.mean, precision, least),
        )
        self._least_log_determinant = np.linalg.slogdet(least).logabsdet
        self._regularized, self._log_density = regularized, prior.log_density

    def guesses(self) -> list[Tensor]:
        """Values of θ from which a fit can start afresh."""
        layout, training = self._likelihood.layout, self._likelihood.training
        offers = (p.guesses(self.mean, layout, training) for p in self._likelihood.form.parts[::-1])
        return next(filter(None, offers), [self.mean])

    def borrowed(self, neighbour: Solution) -> Tensor:
        """A start from a neighbouring form's parameters, with the prior mean for those it lacks."""
        form, at = self._likelihood.form, self._likelihood.layout
        return torch.cat([p.borrowed(self.mean[at[p.slot]], form, neighbour) for p in form.parts])

    def fit(self, starts: Iterable[Tensor], steps: int = 30, bar: float = -math.inf) -> FormFit:
        """Descend from the best of `starts`, for at most `steps` steps.

        The descent is given up once the log posterior is unlikely to reach `bar`.
        """
        tried = (self._evaluated(start) for start in starts)
        (current, solution), reach = min(tried, key=lambda pair: pair[0]), _LONGEST_STEP
        enough = _LEAST_GAIN_IN_SEARCH if self._regularized else _LEAST_GAIN
        for taken in range(steps):
            step, promised, curvature = self.newton_step(solution)
            if not promised >= enough or (taken and _OPTIMISM * promised - current < bar):
                break
            longest = float(step.abs().max())
            for _ in range(_TRIALS):
                length = min(longest, reach)
                theta = torch.add(solution.theta, step, alpha=length / longest)
                cost, trial = self._evaluated(theta)
                if cost < current:
                    break
                reach = length / 3
            else:
                break
            gain, current, solution = current - cost, cost, trial
            reach = min(2 * reach, _LONGEST_STEP)
            if gain < enough:
                break
        narrowing = np.linalg.slogdet(curvature.cpu()).logabsdet - self._least_log_determinant
        return FormFit(solution, -current, -current - 0.5 * float(narrowing) * self._regularized)

    def _evaluated(self, theta: Tensor) -> tuple[float, Solution]:
        """The cost and the solution at the nearest θ within the bounds."""
        solution = self._likelihood.at(theta.clamp(self._lower, self._upper))
        offset = solution.theta - self.mean
        cost = solution.value + 0.5 * float(offset @ self._precision @ offset)
        if self._log_density is not None:
            cost -= float(self._log_density(solution.theta))
        return (cost if math.isfinite(cost) else math.inf), solution

    def newton_step(self, at: Solution) -> tuple[Tensor, float, Tensor]:
        """The step in θ, the gain in nats that it promises, and the curvature."""
        theta, (gradient, information) = at.theta, self._likelihood.derivatives(at)
        gradient.addmv_(self._precision, theta - self.mean)
        curvature = information.add_(self._least_curvature)
        if (density := self._log_density) is not None:
            gradient -= autograd(density, theta)
            bending = differences(lambda values: autograd(density, values), theta).diagonal()
            curvature += bending.abs().diag()
        # A parameter that presses against its bound is held there by a very large curvature.
        held = torch.where(gradient > 0, theta <= self._lower, theta >= self._upper)
        gradient.masked_fill_(held, 0)
        stiffened = curvature.clone()
        stiffened.diagonal().add_(held, alpha=1e8)
        step = torch.linalg.solve_ex(stiffened, gradient).result.neg_()
        return step, -0.5 * float(gradient @ step), curvature


def maximum_likelihood(likelihood: Likelihood, start: Tensor | None, *, restart: bool) -> Solution:
    """The fit of Eq. 5, from `start` and, with `restart`, also from the best of the guesses."""
    objective = Objective(likelihood)
    fits = [] if start is None else [objective.fit([start])]
    if restart or not fits:
        fits.append(objective.fit(objective.guesses()))
    return max(fits, key=lambda found: found.log_evidence).solution


def warrants_refit(likelihood: Likelihood, solution: Solution) -> bool:
    """Whether the maximum of `likelihood` lies noticeably far from `solution`."""
    return not Objective(likelihood).newton_step(solution)[1] < _NOTICEABLE_GAIN

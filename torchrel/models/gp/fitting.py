"""Finds a Kriging model's parameters by damped Newton steps on the likelihood."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.gp.forms import Form
from torchrel.models.gp.likelihood import Likelihood, LikelihoodValue

# Per group of parameters, in logarithms: lower and upper bound, prior mean and prior deviation.
# Length scales count in deviations of the inputs. Weights and noise are relative to the process
# variance, and a warp's c to the median of |g|.
_RANGES = {
    "lengthscale": (-3.0, 9.0, 1.0, 1.5),
    "linear": (-12.0, 20.0, 0.0, 5.0),
    "additive": (-8.0, 18.0, 2.0, 5.0),
    "additive_lengthscale": (-3.0, 7.0, 1.0, 1.5),
    "ridges": (-100.0, 100.0, 0.0, 1.0),
    "terms": (-14.0, 20.0, 0.0, 8.0),
    "noise": (-23.0, 7.0, -6.0, 5.0),
    "warp": (-14.0, 5.0, 0.0, 2.5),
}
# How far one input's log length scale strays from the others', before the data.
_SPREAD_BETWEEN_INPUTS, _TIED_SPREAD = 1.2, 0.15
# The same for the log variances of an envelope's planes.
_SPREAD_BETWEEN_PIECES = 1.5
# Tied length scales go with a power of the inputs' slopes: its prior mean and deviation. Slopes
# under this share of the typical one count as equal.
_SLOPE_POWER, _SLOPE_POWER_SPREAD, _LEAST_SLOPE = -0.4, 0.5, 0.1
_LONGEST_STEP = 2.0
_DAMPING = 0.01
# All further steps seldom gain more than this many times what the next one promises.
_OPTIMISM = 3.0
# In nats. Smaller gains change no prediction that matters; a search of forms goes on at each step.
_LEAST_GAIN, _LEAST_GAIN_WITH_PRIOR = 0.02, 0.1
# Parameters that are one standard error from their best value lose this much.
_NOTICEABLE_GAIN = 0.5


@dataclass(frozen=True)
class Hyperprior:
    """Bounds on θ, and a Gaussian prior. A precision of zero leaves maximum likelihood."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    precision: Tensor

    @staticmethod
    def of(
        form: Form, dim: int, like: Tensor, *, weak: bool, slopes: Tensor | None = None
    ) -> "Hyperprior":
        """With `slopes` (d), the steeper inputs are expected to have the shorter length scales."""
        layout = form.layout(dim)
        rows = [_RANGES[name] for name, at in layout.items() for _ in range(at.stop - at.start)]
        lower, upper, mean, deviation = like.new_tensor(rows).T
        # Distances grow with the root of the dimension.
        mean[:dim] += 0.5 * math.log(dim)
        covariance = torch.diag(deviation.square())
        spread = _TIED_SPREAD if form.tied else _SPREAD_BETWEEN_INPUTS
        for name, at in layout.items():
            if name.endswith("lengthscale"):
                covariance[at, at] = deviation[at.start] ** 2
                covariance[at, at].diagonal().add_(spread**2)
        if form.pieces:
            at = slice(layout["terms"].start, layout["terms"].start + form.pieces)
            covariance[at, at] = deviation[at.start] ** 2
            covariance[at, at].diagonal().add_(_SPREAD_BETWEEN_PIECES**2)
        if slopes is not None:
            sizes = (slopes.abs() + _LEAST_SLOPE * slopes.square().mean().sqrt() + 1e-300).log()
            sizes -= sizes.mean()
            mean[:dim] += _SLOPE_POWER * sizes
            covariance[:dim, :dim] += _SLOPE_POWER_SPREAD**2 * sizes.outer(sizes)
        precision = torch.linalg.inv(covariance) if weak else torch.zeros_like(covariance)
        return Hyperprior(lower, upper, mean, precision)

    @property
    def damping(self) -> Tensor:
        return torch.diag(torch.full_like(self.mean, _DAMPING))

    def penalty(self, theta: Tensor) -> float:
        offset = theta - self.mean
        return 0.5 * float(offset @ self.precision @ offset)


@dataclass(frozen=True)
class FormFit:
    """The best parameters found for one form."""

    form: Form
    point: LikelihoodValue
    log_evidence: float
    """Laplace's approximation, up to a constant. Under a flat hyperprior, the log likelihood."""


def _newton_step(
    likelihood: Likelihood, hyperprior: Hyperprior, point: LikelihoodValue
) -> tuple[Tensor, float, Tensor]:
    """The step from `point`, the gain that it promises, and the curvature."""
    gradient, information = likelihood.derivatives(point)
    gradient += hyperprior.precision @ (point.theta - hyperprior.mean)
    curvature = information + hyperprior.precision + hyperprior.damping
    held = torch.where(
        gradient > 0, point.theta <= hyperprior.lower, point.theta >= hyperprior.upper
    )
    gradient.masked_fill_(held, 0)
    step = -torch.linalg.solve(curvature + torch.diag(1e8 * held), gradient)
    return step, -0.5 * float(gradient @ step), curvature


def fit(
    likelihood: Likelihood,
    hyperprior: Hyperprior,
    starts: Iterable[Tensor],
    steps: int = 30,
    bar: float = -math.inf,
) -> FormFit:
    """Descend from the best of `starts`, for at most `steps` steps, while `bar` is within reach."""
    lower, upper = hyperprior.lower, hyperprior.upper

    def cost(point: LikelihoodValue) -> float:
        value = point.value + hyperprior.penalty(point.theta)
        return value if math.isfinite(value) else math.inf

    point = min((likelihood.at(start.clamp(lower, upper)) for start in starts), key=cost)
    current, reach = cost(point), _LONGEST_STEP
    enough = _LEAST_GAIN_WITH_PRIOR if hyperprior.precision.any() else _LEAST_GAIN
    for taken in range(steps):
        step, promised, curvature = _newton_step(likelihood, hyperprior, point)
        if promised < enough or (taken and _OPTIMISM * promised - current < bar):
            break
        longest = float(step.abs().max())
        for _ in range(4):
            length = min(longest, reach)
            trial = likelihood.at((point.theta + step * (length / longest)).clamp(lower, upper))
            gain = current - cost(trial)
            if gain > 0:
                break
            reach = length / 3
        else:
            break
        point, current, reach = trial, current - gain, min(2 * reach, _LONGEST_STEP)
        if gain < enough:
            break
    occam = 0.0
    if hyperprior.precision.any():
        before = hyperprior.precision + hyperprior.damping
        occam = 0.5 * float(torch.logdet(curvature) - torch.logdet(before))
    return FormFit(likelihood.form, point, -current - occam)


def maximum_likelihood(
    form: Form,
    z: Tensor,
    y: Tensor,
    noise: Tensor | None,
    start: Tensor | None,
    *,
    restart: bool,
    min_lengthscale: float | None = None,
) -> FormFit:
    """The fit of Eq. 5, from `start` and, with `restart`, also from the best of a coarse scan."""
    likelihood = Likelihood(form, z, y, noise, restricted=False)
    hyperprior = _flat(likelihood, min_lengthscale)
    fits = [] if start is None else [fit(likelihood, hyperprior, [start])]
    if restart or not fits:
        fits.append(fit(likelihood, hyperprior, scan(hyperprior.mean, likelihood.layout)))
    return max(fits, key=lambda found: found.log_evidence)


def warrants_refit(likelihood: Likelihood, point: LikelihoodValue, min_lengthscale: float) -> bool:
    """Whether the maximum of `likelihood` lies noticeably far from `point`."""
    promised = _newton_step(likelihood, _flat(likelihood, min_lengthscale), point)[1]
    return not promised < _NOTICEABLE_GAIN


def _flat(likelihood: Likelihood, min_lengthscale: float | None) -> Hyperprior:
    hyperprior = Hyperprior.of(likelihood.form, likelihood.dim, likelihood.z, weak=False)
    if min_lengthscale is not None:
        hyperprior.lower[: likelihood.dim] = math.log(min_lengthscale)
    return hyperprior


def scan(theta: Tensor, layout: dict[str, slice]) -> list[Tensor]:
    """Starts with short to long length scales, since the likelihood has a mode for each reading."""
    starts = []
    for shift in (-2.5, -1.75, -1.0, 0.0, 1.0):
        start = theta.clone()
        start[layout.get("additive_lengthscale", layout["lengthscale"])] += shift
        starts.append(start)
    return starts

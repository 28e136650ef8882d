"""A Gaussian process that learns a region from pass or fail alone.

A latent function is positive where a point passes. Expectation propagation (Minka 2001) replaces
each label by a noisy value of that function, so that the result is an ordinary Kriging posterior
and every criterion works on it unchanged.

Labels say nothing of the latent function's scale, and a Gaussian posterior would turn that into a
chance of the wrong sign everywhere. So one value is pinned: at the point nearest the origin, the
function is the distance to the nearest point with the other label.

The latent function may follow a guide, which is another function whose level sets the boundary may
resemble. For the crashes of a solver, the guide is the predicted g. Labels then only have to find
the level, and how the boundary departs from it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchrel._base import Kind, Observations, State
from torchrel.models.gp import UNWRAPPED, UNWRAPPED_PENALTY, Covariance, Features, Prior, Process
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.parts.stationary import Stationary
from torchrel.models.parts.terms import Linear

# During expectation propagation, a constant of this variance stands in for the trend's flat prior.
_OFFSET_VARIANCE = 30.0
# The label noise of a sharp boundary, as a distance in standard normal space. It only keeps labels
# at nearly the same point from contradicting each other.
_SHARP = 1e-4
# Each fit starts from the last one's sites, so a few sweeps are enough. A sweep moves the sites
# only this share of the way, since updating all at once would otherwise oscillate.
_SWEEPS, _DAMPING = 10, 0.6
# The pinned value has this precision, which makes it as good as exact.
_PINNED_PRECISION = 1e6
# Where one input decides the label, as at a threshold on it, the others are shrunk by this factor.
# The boundary is then nearly perpendicular to that input's axis.
_OFF_AXIS = 0.01
# At such a threshold, a point's distance from it is taken as known to the share `_DEPTH_ERROR`, if
# it exceeds twice `_DEEP` and twice the narrowest gap between the two labels. The threshold lies
# somewhere in that gap, so shorter distances are too uncertain.
_DEPTH_ERROR, _DEEP = 0.15, 0.1
# The departure is the size of the rest of the latent function, relative to the guide's slope. These
# numbers are its logarithms. Above `_MOST_DEPARTURE` the guide would say little. The search moves
# it by `_DEPARTURE_STEP`, and tries a loose and a close fit while the guide is not yet followed.
_MOST_DEPARTURE, _DEPARTURE_STEP, _FIRST_DEPARTURES = -0.5, 0.5, (-1.2, -2.8)
# A few labels often agree with the guide by chance, since they all lie near the design point. So
# the departure is at least this number over the count of the rarer label.
_LABELS_PER_DEPARTURE = 2.5
# The prior mean and deviation of the log departure, which cover both of those first values.
_USUAL_DEPARTURE, _DEPARTURE_DEVIATION = -1.7, 0.9
# The guide has the broad shape of the boundary, so the rest has a third of the length scale.
_LOG_SHORTENING = 1.1

Spaces = Mapping[str, Features]
"""As `TrainingData.spaces`. A classifier works in normal space, or else in the unwrapped one."""


@dataclass(frozen=True)
class Boundary:
    """The prior of the latent function: a plane with a slope of about one, and a Matérn process."""

    log_length: float = 1.0
    log_slope: float = 0.0
    """Minus the log of the Matérn process's deviation."""
    space: str = "normal"
    axis: int | None = None
    """The coordinate that alone nearly decides the label, if one does."""
    log_departure: float | None = None
    """If it follows the guide: the log of the factor by which the plane and the process shrink."""

    def moved(self, length: float, slope: float) -> "Boundary":
        """With those changes to `log_length` and `log_slope`, within their bounds."""
        length = min(max(self.log_length + length, -2.0), 2.5)
        slope = min(max(self.log_slope + slope, -4.0), 4.0)
        return replace(self, log_length=length, log_slope=slope)

    def departing(self, log_departure: float, rarer: int) -> "Boundary":
        """A copy with that departure, or the least one that `rarer` runs of a label can support."""
        least = math.log(_LABELS_PER_DEPARTURE / max(rarer, 1))
        return replace(self, log_departure=min(max(log_departure, least), _MOST_DEPARTURE))

    @property
    def cost(self) -> float:
        """Minus the log prior density of its continuous parameters, up to a constant."""
        scores = [self.log_length - 1, (self.log_slope + 0.5) / 1.5]
        if self.log_departure is not None:
            scores.append((self.log_departure - _USUAL_DEPARTURE) / _DEPARTURE_DEVIATION)
        return 0.5 * sum(score**2 for score in scores)

    def penalty(self, dim: int) -> float:
        """The log prior odds against its discrete choices."""
        # Half of the prior probability is spread over the inputs that could decide alone.
        alone = math.log(2 * dim) * (self.axis is not None)
        return alone + UNWRAPPED_PENALTY * (self.space == UNWRAPPED)

    @property
    def variance(self) -> float:
        """The factor on `covariance`."""
        return math.exp(2 * ((self.log_departure or 0.0) - self.log_slope))

    def covariance(self, z: Tensor) -> Covariance:
        """The relative covariance, for `coordinates` such as `z`."""
        lengths = z.new_full((z.shape[1],), self.log_length + 0.5 * math.log(z.shape[1]))
        if self.log_departure is not None:
            lengths -= _LOG_SHORTENING
            lengths[-1] = 30.0  # Only the plane reads the guide.
        slope = z.new_tensor([2 * self.log_slope])
        return Covariance(((Stationary("matern52"), lengths), (Linear(), slope)))

    def coordinates(self, z: Tensor, guide: Tensor | None) -> Tensor:
        """What the covariance reads at the points `z` of its space, given the `guide` there."""
        dim = z.shape[-1]
        if guide is not None and self.log_departure is not None:
            return torch.cat([z, guide * math.sqrt(dim + 1) / math.exp(self.log_departure)], -1)
        if self.axis is None:
            return z
        own = torch.arange(dim, device=z.device) == self.axis
        return z * torch.where(own, math.sqrt(dim), _OFF_AXIS)


class ClassifierState(State, frozen=True):
    """The prior, each label's Gaussian factor, and the evidence of the labels."""

    boundary: Boundary
    precision: tuple[float, ...]
    shift: tuple[float, ...]
    log_evidence: float


def _features(boundary: Boundary, spaces: Spaces, guide: Features | None, u: Tensor) -> Tensor:
    guided = guide(u) if guide and boundary.log_departure is not None else None
    return boundary.coordinates(_in_space(boundary.space, spaces, u), guided)


def _in_space(name: str, spaces: Spaces, u: Tensor) -> Tensor:
    return spaces[name](u) if name in spaces else u


def _deciding_axis(u: Tensor, passed: Tensor) -> int | None:
    """The input along which the label changes least often, if that is at most twice."""
    changes = passed[u.argsort(0)].diff(dim=0).sum(0)
    return int(changes.argmin()) if changes.min() <= 2 and u.shape[1] > 1 else None


def _candidates(last: Boundary | None, plain: list[Boundary], rarer: int | None) -> list[Boundary]:
    """One step of a pattern search from the `last` prior, for each of the `plain` discrete choices.

    Each candidate costs a fit. So of those with a guide and those without, only the kind that won
    last time has its parameters moved. `rarer` counts the rarer label, and is None without a guide.
    """
    step, start = (0.35, last) if last else (1.0, Boundary())
    moves = [(0.0, 0.0), (step, 0), (-step, 0), (0, 1.5 * step), (0, -1.5 * step)]
    plain = [replace(b, log_length=start.log_length, log_slope=start.log_slope) for b in plain]
    if rarer is None or (now := start.log_departure) is None:
        guided = [] if rarer is None else [plain[0].departing(d, rarer) for d in _FIRST_DEPARTURES]
        return [each.moved(*move) for each in plain for move in moves] + guided
    changed = (start.departing(now + k * _DEPARTURE_STEP, rarer) for k in (-1, 1))
    return [*plain, *(start.moved(*move) for move in moves), *changed]


def _propagate(
    prior: Tensor, signs: Tensor, blur: Tensor, start: tuple[Tensor, Tensor], pinned: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Parallel, damped expectation propagation, for B priors (B × n × n) and label noises `blur`.

    Returns each label's Gaussian factor, or site, as a precision and a shift (B × n each), and the
    B log evidences. The sites of the mask `pinned` keep their start, and the evidence is
    conditional on them.
    """
    precision, shift = (part.expand(prior.shape[:2]) for part in start)
    rate = _DAMPING * (~pinned).to(prior)
    eye = torch.eye(len(signs), dtype=prior.dtype, device=prior.device)
    for sweep in range(_SWEEPS + 1):
        noise, value = 1 / precision, shift / precision
        factor = torch.linalg.cholesky(prior + torch.diag_embed(noise))
        root = torch.linalg.solve_triangular(factor, eye, upper=False)
        whitened = root @ value.unsqueeze(-1)
        # Each label's cavity is the leave-one-out prediction of its value.
        spread = root.square().sum(-2).reciprocal()
        mean = value - (root.mT @ whitened).squeeze(-1) * spread
        variance = (spread - noise).clamp(min=1e-10)
        total = variance + blur.square()
        z = signs * mean / total.sqrt()
        log_mass = torch.special.log_ndtr(z)
        if sweep == _SWEEPS:
            break
        ratio = torch.exp(-0.5 * z.square() - 0.5 * math.log(2 * math.pi) - log_mass)
        shrink = (ratio * (z + ratio) / total).clamp(min=0)
        matched = (shrink / (1 - variance * shrink).clamp(min=1e-6)).clamp(1e-4, 1e8)
        matched_mean = mean + variance * signs * ratio / total.sqrt()
        matched_shift = matched_mean * matched + (matched_mean - mean) / variance
        precision, shift = precision.lerp(matched, rate), shift.lerp(matched_shift, rate)
    gap = variance + noise
    of_labels = log_mass + 0.5 * gap.log() + 0.5 * (mean - value).square() / gap
    own = prior.diagonal(dim1=-2, dim2=-1)
    log_evidence = torch.where(pinned, 0.5 * (own.log() + value.square() / own), of_labels).sum(-1)
    log_evidence -= factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return precision, shift, log_evidence - 0.5 * whitened.square().sum((-2, -1))


def fit_classifier(
    labels: Observations,
    state: ClassifierState | None,
    blurs: tuple[float, ...] = (_SHARP,),
    thresholds: bool = True,
    spaces: Spaces | None = None,
    guide: Features | None = None,
) -> tuple[FittedSurrogate, ClassifierState]:
    """Fit the latent function to `labels`, which are bounds at zero: `Observations.of_signs`.

    Missing labels get a site without precision. `blurs` are the deviations of label noise to choose
    from, as distances between points. With `thresholds`, one input may also decide alone. A
    `guide` maps points to one column that changes about as fast as a coordinate does. The prior's
    parameters take one step of a pattern search from their values in `state`.
    """
    labelled = ~labels.are(Kind.MISSING)
    u, passed = labels.x[labelled], labels.are(Kind.ABOVE)[labelled]
    names = ["normal", UNWRAPPED] if UNWRAPPED in (spaces := spaces or {}) else ["normal"]
    z = {name: _in_space(name, spaces, u) for name in names}
    plain = [
        Boundary(space=name, axis=axis)
        for name in names
        for axis in dict.fromkeys([None, _deciding_axis(z[name], passed) if thresholds else None])
    ]
    rarer = int(min(passed.sum(), (~passed).sum())) if guide else None
    boundaries = _candidates(state.boundary if state else None, plain, rarer)
    choices = [(boundary, blur) for boundary in boundaries for blur in blurs]
    guided, priors = guide(u) if guide else None, []
    for boundary, _ in choices:
        own = boundary.coordinates(z[boundary.space], guided)
        priors.append(boundary.covariance(own).matrix(own) * boundary.variance)
    signs = 2 * passed.to(u) - 1
    sites = u.new_zeros(2, len(labels))
    if state:
        sites[:, : len(state.precision)] = u.new_tensor([state.precision, state.shift])
    fresh = torch.stack([torch.ones_like(signs), signs])
    precision, shift = torch.where(sites[0, labelled] > 0, sites[:, labelled], fresh)
    anchor = u.norm(dim=1).argmin()
    pinned = torch.arange(len(u), device=u.device) == anchor
    gaps = (z["normal"] - z["normal"][anchor]).norm(dim=1)
    depth = gaps.masked_fill(passed == passed[anchor], 8.0).min()
    precision[anchor], shift[anchor] = _PINNED_PRECISION, _PINNED_PRECISION * signs[anchor] * depth
    blur = u.new_tensor([[blur] for *_, blur in choices])
    prior = torch.stack(priors) + _OFFSET_VARIANCE
    precisions, shifts, evidences = _propagate(prior, signs, blur, (precision, shift), pinned)
    evidences -= u.new_tensor([boundary.penalty(u.shape[1]) for boundary, _ in choices])
    costs = u.new_tensor([boundary.cost for boundary, _ in choices])
    best = int((evidences - costs).nan_to_num(nan=-math.inf).argmax())
    sites.zero_()[:, labelled] = torch.stack([precisions[best], shifts[best]])
    stored = tuple(sites[0].tolist()), tuple(sites[1].tolist())
    state = ClassifierState(choices[best][0], *stored, float(evidences[best]))
    return rebuild_classifier(labels.x, state, spaces, guide), state


def _with_depths(along: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The sites, with distances in place of labels where one input has a clean threshold.

    A label's own site would leave some chance of the wrong sign, however far from the threshold.
    """
    signs = shift.sign()
    if signs[along.argsort()].diff().count_nonzero() != 1:
        return precision, shift
    gaps = (along - along.unsqueeze(1)).abs().masked_fill(signs == signs.unsqueeze(1), math.inf)
    depth = gaps.amin(1).clamp(max=16.0) - gaps.min().clamp(max=16.0) / 2
    deep = depth > 2 * gaps.min().clamp(min=_DEEP)
    known = (_DEPTH_ERROR * depth) ** -2
    return torch.where(deep, known, precision), torch.where(deep, known * signs * depth, shift)


def rebuild_classifier(
    u: Tensor, state: ClassifierState, spaces: Spaces, guide: Features | None = None
) -> FittedSurrogate:
    """The classifier that `fit_classifier` returned with `state`, for labels at the points `u`."""
    boundary, sites = state.boundary, u.new_tensor([state.precision, state.shift])
    u, (precision, shift) = u[sites[0] > 0], sites[:, sites[0] > 0]
    if boundary.axis is not None:
        along = _in_space(boundary.space, spaces, u)[:, boundary.axis]
        precision, shift = _with_depths(along, precision, shift)
    features = partial(_features, boundary, spaces, guide)
    prior = Prior(boundary.covariance(features(u[:1])), "constant", boundary.variance, features)
    process = Process(prior, Observations(u, shift / precision, 1 / precision))
    description = f"Gaussian process classifier of the sign of g, in {boundary.space} space"
    return FittedSurrogate(process, description, sign_only=True)

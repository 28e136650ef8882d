"""A Gaussian process that learns a region from pass or fail alone.

A latent function is positive where a point passes. Expectation propagation (Minka 2001) replaces
each label by a noisy value of that function, so that the result is an ordinary Kriging posterior
and every criterion works on it unchanged.

Labels say nothing of the latent function's scale, and a Gaussian posterior would turn that into a
chance of the wrong sign everywhere. So one value is pinned: at the point nearest the origin, the
function is the distance to the nearest point with the other label.
"""

import math
from collections.abc import Mapping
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
# The label noise of a sharp boundary, as a distance in standard normal space.
_SHARP = 1e-4
_SWEEPS = 10
_PINNED_PRECISION = 1e6
# Where one input decides the label, as at a threshold on it, the others are shrunk by this factor.
_OFF_AXIS = 0.01
# At such a threshold, a point's distance from it is taken as known to the share `_DEPTH_ERROR`, if
# it exceeds twice `_DEEP` and twice the narrowest gap between the two labels.
_DEPTH_ERROR, _DEEP = 0.15, 0.1

Spaces = Mapping[str, Features]
"""As `TrainingData.spaces`. A classifier works in normal space, or else in the unwrapped one."""


class ClassifierState(State, frozen=True):
    """The prior's parameters, each label's Gaussian factor, and the evidence of the labels."""

    log_length: float
    log_slope: float
    precision: tuple[float, ...]
    shift: tuple[float, ...]
    log_evidence: float
    axis: int | None = None
    """The coordinate that alone nearly decides the label, if one does."""
    space: str = "normal"


def _coordinates(space: Features | None, axis: int | None, u: Tensor) -> Tensor:
    return _along(axis, u if space is None else space(u))


def _along(axis: int | None, u: Tensor) -> Tensor:
    """`u` with one `axis` stretched and the others shrunk, or with None as it is."""
    if axis is None:
        return u
    own = torch.arange(u.shape[-1], device=u.device) == axis
    return u * torch.where(own, math.sqrt(u.shape[-1]), _OFF_AXIS)


def _deciding_axis(u: Tensor, passed: Tensor) -> int | None:
    """The input along which the label changes least often, if that is at most twice."""
    changes = passed[u.argsort(0)].diff(dim=0).sum(0)
    return int(changes.argmin()) if changes.min() <= 2 and u.shape[1] > 1 else None


def _covariance(u: Tensor, log_length: float, log_slope: float) -> Covariance:
    """The linear part has a slope of about one when the variance is exp(−2 log_slope)."""
    lengths = u.new_full((u.shape[1],), log_length + 0.5 * math.log(u.shape[1]))
    return Covariance(
        ((Stationary("matern52"), lengths), (Linear(), u.new_tensor([2 * log_slope])))
    )


def _propagate(
    prior: Tensor, signs: Tensor, blur: Tensor, start: tuple[Tensor, Tensor], pinned: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Parallel, damped expectation propagation, for B priors (B × n × n) and label noises `blur`.

    Returns each label's Gaussian factor, or site, as a precision and a shift (B × n each), and the
    B log evidences. The sites of the mask `pinned` keep their start, and the evidence is
    conditional on them.
    """
    precision, shift = (part.expand(prior.shape[:2]) for part in start)
    rate = 0.6 * (~pinned).to(prior)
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
) -> tuple[FittedSurrogate, ClassifierState]:
    """Fit the latent function to `labels`, which are bounds at zero: `Observations.of_signs`.

    Missing labels get a site without precision. `blurs` are the deviations of label noise to choose
    from, as distances between points. With `thresholds`, one input may also decide alone. The
    prior's parameters take one step of a pattern search from their values in `state`.
    """
    labelled = ~labels.are(Kind.MISSING)
    u, passed = labels.x[labelled], labels.are(Kind.ABOVE)[labelled]
    names = ["normal", UNWRAPPED] if UNWRAPPED in (spaces := spaces or {}) else ["normal"]
    z = {name: _coordinates(spaces.get(name), None, u) for name in names}
    length, slope = (state.log_length, state.log_slope) if state else (1.0, 0.0)
    step = 0.35 if state else 1.0
    moves = [(0, 0), (step, 0), (-step, 0), (0, 1.5 * step), (0, -1.5 * step)]
    choices = [
        (min(max(length + a, -2.0), 2.5), min(max(slope + b, -4.0), 4.0), axis, name, blur)
        for name in names
        for axis in dict.fromkeys([None, _deciding_axis(z[name], passed) if thresholds else None])
        for a, b in moves
        for blur in blurs
    ]
    along = {(axis, name): _along(axis, z[name]) for *_, axis, name, _ in choices}
    priors = [
        _covariance(z[name], a, b).matrix(along[axis, name]) * math.exp(-2 * b)
        for a, b, axis, name, _ in choices
    ]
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
    # Half of the prior probability is spread over the inputs that could decide alone.
    alone = math.log(2 * u.shape[1])
    odds = [
        (k is not None) * alone + (s == UNWRAPPED) * UNWRAPPED_PENALTY for *_, k, s, _ in choices
    ]
    evidences -= u.new_tensor(odds)
    costs = [0.5 * (a - 1) ** 2 + 0.5 * ((b + 0.5) / 1.5) ** 2 for a, b, *_ in choices]
    best = int((evidences - u.new_tensor(costs)).nan_to_num(nan=-math.inf).argmax())
    length, slope, axis, name, _ = choices[best]
    sites.zero_()[:, labelled] = torch.stack([precisions[best], shifts[best]])
    stored = tuple(sites[0].tolist()), tuple(sites[1].tolist())
    state = ClassifierState(length, slope, *stored, float(evidences[best]), axis, name)
    return rebuild_classifier(labels.x, state, spaces), state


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


def rebuild_classifier(u: Tensor, state: ClassifierState, spaces: Spaces) -> FittedSurrogate:
    sites = u.new_tensor([state.precision, state.shift])
    u, (precision, shift) = u[sites[0] > 0], sites[:, sites[0] > 0]
    z = _coordinates(space := spaces.get(state.space), None, u)
    if state.axis is not None:
        precision, shift = _with_depths(z[:, state.axis], precision, shift)
    covariance = _covariance(z, state.log_length, state.log_slope)
    features = partial(_coordinates, space, state.axis)
    prior = Prior(covariance, "constant", math.exp(-2 * state.log_slope), features)
    process = Process(prior, Observations(u, shift / precision, 1 / precision))
    description = f"Gaussian process classifier of the sign of g, in {state.space} space"
    return FittedSurrogate(process, description, sign_only=True)

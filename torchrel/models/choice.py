"""A surrogate that picks its own form by the evidence of the data."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.models.classifier import fit_classifier, recall_classifier
from torchrel.models.fitting import Fit, Hyperprior, fit, scan
from torchrel.models.forms import Form, ridge_unit
from torchrel.models.kernels import KERNELS
from torchrel.models.likelihood import Likelihood
from torchrel.models.surrogates import Features, Fitted, Memory, Samples
from torchrel.models.warps import WARPS

# An additive kernel costs one kernel for each input.
_MOST_ADDITIVE_INPUTS = 12
_MOST_RIDGES = 3
# A form this many nats behind the best is refitted only once the data have grown by a fifth.
_FAR_BEHIND = 12.0
# A jump takes this many points whose slope across the limit state is this many times the others.
_JUMP_WITNESSES, _JUMP_RATIO = 4, 4.0
# Log prior odds against forms that extrapolate boldly, and so do most harm when they are wrong.
_ADDITIVE_HANDICAP, _RIDGE_HANDICAP, _WARP_HANDICAP = 4.0, 4.0, 1.0
_RIVALS = 2
# Evidence is overconfident when no form is the true one, so rivals' odds take its square root.
_TEMPERATURE = 2.0


@dataclass(frozen=True)
class AutoKriging:
    """Kriging that chooses, at each refit, the form with the most evidence.

    The choices are the kernel (Gaussian, Matérn 5/2 or 3/2), an additive part, the weight of a
    linear trend, up to three slanted directions, normal or physical space, and a warp of g that
    keeps its sign. Forms that come close widen the interval as far as they disagree. A g that
    jumps at the limit state, or gives only pass or fail, gets a classifier.
    """

    def _least_points(self, dim: int) -> int:
        return 4

    def _fit(self, samples: Samples, memory: Memory) -> tuple[Fitted, Memory]:
        if _only_signs(samples):
            fitted, state = fit_classifier(samples.u, samples.y > 0, memory.get("classifier", {}))
            return fitted, {"classifier": state}
        search = _Search(samples, memory)
        ranked = search.run()
        odds = [math.exp((f.log_evidence - ranked[0].log_evidence) / _TEMPERATURE) for f in ranked]
        rivals = tuple(
            (odd / sum(odds[: 1 + _RIVALS]), _fitted(rival, samples).field)
            for odd, rival in zip(odds[1 : 1 + _RIVALS], ranked[1:], strict=False)
            if odd > 0.03
        )
        return replace(_fitted(ranked[0], samples), rivals=rivals), search.memory(ranked[0])

    def _recall(self, samples: Samples, memory: Memory) -> Fitted:
        if "classifier" in memory:
            return recall_classifier(samples.u, memory["classifier"])
        form = Form(**memory["best"])
        features = _features(form, samples)
        likelihood = Likelihood(form, features(samples.u), samples.y, samples.known_noise, True)
        point = likelihood.at(samples.u.new_tensor(memory["forms"][form.key]["theta"]))
        return Fitted.of(form, point, samples.u, features)


def _only_signs(samples: Samples) -> bool:
    """Whether the values tell nothing of the distance to failure: two levels, a floor, a jump."""
    values, counts = samples.y.unique(return_counts=True)
    two_levels = len(values) == 2 and values[0] <= 0 < values[1]
    floor = counts[values == 0].sum() >= max(3, 0.1 * len(samples.y))
    return bool(two_levels or floor or (samples.noise is None and _jumps(samples.u, samples.y)))


def _jumps(u: Tensor, y: Tensor) -> bool:
    """Whether g changes far faster across the limit state than it does on either side.

    If g is only steep there, the next point on the limit state shows that and ends the suspicion.
    """
    slopes = (y - y.unsqueeze(1)).abs() / torch.cdist(u, u).clamp(min=1e-6)
    crossing = (y > 0) != (y > 0).unsqueeze(1)
    across = (slopes * crossing).amax(1).topk(_JUMP_WITNESSES).values[-1]
    beside = (slopes * ~crossing).amax(1).topk(3).values[-1]
    return bool(across > _JUMP_RATIO * beside)


def _features(form: Form, samples: Samples) -> Features:
    if form.space == "normal":
        return torch.nn.Identity()
    assert samples.physical is not None
    return samples.physical


def _fitted(found: Fit, samples: Samples) -> Fitted:
    return Fitted.of(found.form, found.point, samples.u, _features(found.form, samples))


def _evidence(found: Fit) -> float:
    return found.log_evidence


class _Search:
    """Climbs from the last step's best form, changing one choice at a time."""

    def __init__(self, samples: Samples, memory: Memory) -> None:
        self._samples, self._dim = samples, samples.u.shape[1]
        self._known: Memory = memory.get("forms", {})
        self._plain = Form(linear=True, noisy=samples.noise is not None)
        self._first = Form(**memory["best"]) if "best" in memory else self._plain
        self._points = {"normal": samples.u}
        if samples.physical is not None:
            self._points["physical"] = samples.physical(samples.u)
        self._fits: dict[Form, Fit] = {}
        self._scanned: set[Form] = set()

    def run(self) -> list[Fit]:
        """The forms fitted in this step, best first."""
        best = self._attempt(self._first, None) or self._fit(self._plain, None)
        for _ in range(2 if self._known else 4):
            centre = best
            for form in self._neighbours(centre.form):
                if form not in self._fits and self._is_due(form):
                    best = max(best, self._attempt(form, centre) or best, key=_evidence)
            if best.log_evidence < centre.log_evidence + 2:
                break
        return sorted(self._fits.values(), key=_evidence, reverse=True)

    def memory(self, best: Fit) -> Memory:
        n, forms = len(self._samples.y), dict(self._known)
        for form, found in self._fits.items():
            forms[form.key] = {
                "theta": found.point.theta.tolist(),
                "behind": best.log_evidence - found.log_evidence,
                "fitted": n,
                "scanned": n if form in self._scanned else forms[form.key]["scanned"],
            }
        return {"best": vars(best.form), "forms": forms}

    def _neighbours(self, form: Form) -> Iterator[Form]:
        yield from (replace(form, space=space) for space in self._points)
        if not form.noisy:  # Noise that is even in g would not be even in a warp of it.
            yield from (replace(form, warp=warp) for warp in WARPS)
        yield from (replace(form, kernel=kernel) for kernel in KERNELS)
        if 1 < self._dim <= _MOST_ADDITIVE_INPUTS:
            yield replace(form, additive=not form.additive, ridges=0)
            yield replace(form, additive=True, kernel="gaussian", ridges=0)
        # A direction has a parameter for each input, and needs points to match.
        most = min(
            _MOST_RIDGES, self._dim - 1, int((len(self._samples.y) - 10) / (1.5 * self._dim))
        )
        for ridges in (form.ridges - 1, form.ridges + 1):
            if 0 <= ridges <= max(most, form.ridges):
                yield replace(form, additive=False, ridges=ridges)

    def _is_due(self, form: Form) -> bool:
        known, n = self._known.get(form.key), len(self._samples.y)
        if known is None or n >= 1.2 * known["fitted"]:
            return True
        return known["behind"] < _FAR_BEHIND and n >= 1.02 * known["fitted"]

    def _attempt(self, form: Form, neighbour: Fit | None) -> Fit | None:
        """A form whose numbers overflow, as with a very heavy tail, is simply no candidate."""
        with contextlib.suppress(torch.linalg.LinAlgError, ArithmeticError):
            if math.isfinite(self._fit(form, neighbour).log_evidence):
                return self._fits[form]
        self._fits.pop(form, None)
        return None

    def _fit(self, form: Form, neighbour: Fit | None) -> Fit:
        samples, z = self._samples, self._points[form.space]
        likelihood = Likelihood(form, z, samples.y, samples.known_noise, restricted=True)
        hyperprior = Hyperprior.of(form, self._dim, z, weak=True)
        known = self._known.get(form.key)
        starts = [] if known is None else [z.new_tensor(known["theta"])]
        fits = []
        if neighbour is not None:
            borrowed = self._borrowed(neighbour, form, hyperprior.mean)
            if form.ridges > neighbour.form.ridges:
                fits.append(fit(likelihood, hyperprior, [borrowed], steps=15))
            else:
                starts.append(borrowed)
        if starts:
            fits.append(fit(likelihood, hyperprior, starts, steps=8))
        # A fresh scan now and then frees the search from a mode that earlier data favoured.
        if known is None or len(z) >= 1.2 * known["scanned"]:
            self._scanned.add(form)
            if neighbour is None or form.additive > neighbour.form.additive:
                starts = scan(hyperprior.mean, likelihood.layout)
                fits.append(fit(likelihood, hyperprior, starts, steps=15))
        best = max(fits, key=_evidence)
        handicap = _ADDITIVE_HANDICAP * form.additive + _WARP_HANDICAP * (form.warp != "none")
        handicap += _RIDGE_HANDICAP * form.ridges
        self._fits[form] = replace(best, log_evidence=best.log_evidence - handicap)
        return self._fits[form]

    def _borrowed(self, neighbour: Fit, form: Form, default: Tensor) -> Tensor:
        """The neighbour's parameters, where they mean the same in `form`."""
        theta, theirs = default.clone(), neighbour.form.layout(self._dim)
        for name, where in form.layout(self._dim).items():
            if name == "ridges" and form.ridges != neighbour.form.ridges:
                lengths = theta[: self._dim]
                ridges = _steepest(neighbour, self._points[form.space], form.ridges)
                theta[where] = ridges.flatten() * (-lengths.min()).exp() / ridge_unit(self._dim)
                lengths.fill_(float(lengths.median()) + 1)
            elif name in theirs and (name != "warp" or form.warp == neighbour.form.warp):
                theta[where] = neighbour.point.theta[theirs[name]]
        return theta


def _steepest(found: Fit, z: Tensor, count: int) -> Tensor:
    """The directions (count × d) in which the fitted slope changes most. The first is a unit."""
    field = Fitted.of(found.form, found.point, z, torch.nn.Identity()).field
    with torch.enable_grad():
        points = z.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(field.marginals(points)[0].sum(), points)
    _, sizes, directions = torch.linalg.svd(slopes - slopes.mean(0), full_matrices=False)
    return directions[:count] * (sizes[:count, None] / sizes[0]).nan_to_num(nan=1.0)

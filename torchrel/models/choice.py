"""A surrogate that picks its own form by the evidence of the data."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.models.classifier import ClassifierState, fit_classifier, rebuild_classifier
from torchrel.models.fitting import FormFit, Hyperprior, fit, scan
from torchrel.models.forms import Form, ridge_unit
from torchrel.models.kernels import KERNELS
from torchrel.models.likelihood import Likelihood
from torchrel.models.state import State
from torchrel.models.surrogates import Features, FittedSurrogate, Surrogate, TrainingData
from torchrel.models.warps import WARPS

# An additive kernel costs one kernel for each input.
_MOST_ADDITIVE_INPUTS = 12
_MOST_RIDGES = 3
# A direction has a parameter for each input, and needs this many points for each beyond the design.
_POINTS_PER_PARAMETER, _DESIGN = 1.5, 10
# A form is refitted once the data have grown a little, or much if it was this many nats behind.
_LITTLE_GROWTH, _MUCH_GROWTH, _FAR_BEHIND = 1.02, 1.2, 12.0
# The climb goes on while a round gains this many nats.
_WORTHWHILE_GAIN = 2.0
# A jump takes this many points whose slope across the limit state is this many times the others.
_JUMP_POINTS, _JUMP_RATIO = 4, 4.0
# Log prior odds against forms that extrapolate boldly, and so do most harm when they are wrong.
_ADDITIVE_HANDICAP, _RIDGE_HANDICAP, _WARP_HANDICAP = 4.0, 4.0, 1.0
# Further rivals, or those with lower odds, would cost a sweep of the pool and add little.
_RIVALS, _LEAST_ODDS = 2, 0.03
# Evidence is overconfident when no form is the true one, so rivals' odds take its square root.
_TEMPERATURE = 2.0


class FormState(State, frozen=True):
    """A form's last fit: the nats that it lay behind the best, and the number of values then."""

    form: Form
    theta: tuple[float, ...]
    behind: float
    fitted: int
    scanned: int


class SearchState(State, frozen=True):
    best: FormState
    forms: tuple[FormState, ...]


AutoState = SearchState | ClassifierState


@dataclass(frozen=True)
class AutoKriging(Surrogate[AutoState]):
    """Kriging that chooses, at each refit, the form with the most evidence.

    The choices are the kernel (Gaussian, Matérn 5/2 or 3/2), an additive part, the weight of a
    linear trend, up to three slanted directions, normal or physical space, and a warp of g that
    keeps its sign. Forms that come close widen the interval as far as they disagree. A g that
    jumps at the limit state, or gives only pass or fail, gets a classifier.
    """

    def least_points(self, dim: int) -> int:
        return 4

    def fit(
        self, training: TrainingData, state: AutoState | None
    ) -> tuple[FittedSurrogate, AutoState]:
        if _only_signs(training):
            earlier = state if isinstance(state, ClassifierState) else None
            return fit_classifier(training.u, training.y > 0, earlier)
        search = _Search(training, state if isinstance(state, SearchState) else None)
        ranked = search.run()
        odds = [math.exp((f.log_evidence - ranked[0].log_evidence) / _TEMPERATURE) for f in ranked]
        rivals = tuple(
            (odd / sum(odds[: 1 + _RIVALS]), _fitted(rival, training).posterior)
            for odd, rival in zip(odds[1 : 1 + _RIVALS], ranked[1:], strict=False)
            if odd > _LEAST_ODDS
        )
        return replace(_fitted(ranked[0], training), rivals=rivals), search.state(ranked[0])

    def rebuild(self, training: TrainingData, state: AutoState) -> FittedSurrogate:
        if isinstance(state, ClassifierState):
            return rebuild_classifier(training.u, state)
        form = state.best.form
        features = _features(form, training)
        likelihood = Likelihood(form, features(training.u), training.y, training.known_noise, True)
        point = likelihood.at(training.u.new_tensor(state.best.theta))
        return FittedSurrogate.of(form, point, training.u, features)


def _only_signs(training: TrainingData) -> bool:
    """Whether the values tell nothing of the distance to failure: two levels, a floor, a jump."""
    values, counts = training.y.unique(return_counts=True)
    two_levels = len(values) == 2 and values[0] <= 0 < values[1]
    floor = counts[values == 0].sum() >= max(3, 0.1 * len(training.y))
    return bool(two_levels or floor or (training.noise is None and _jumps(training.u, training.y)))


def _jumps(u: Tensor, y: Tensor) -> bool:
    """Whether g changes far faster across the limit state than it does on either side.

    If g is only steep there, the next point on the limit state shows that and ends the suspicion.
    """
    slopes = (y - y.unsqueeze(1)).abs() / torch.cdist(u, u).clamp(min=1e-6)
    crossing = (y > 0) != (y > 0).unsqueeze(1)
    across = (slopes * crossing).amax(1).topk(_JUMP_POINTS).values[-1]
    beside = (slopes * ~crossing).amax(1).topk(3).values[-1]
    return bool(across > _JUMP_RATIO * beside)


def _features(form: Form, training: TrainingData) -> Features:
    if form.space == "normal":
        return torch.nn.Identity()
    assert training.physical is not None
    return training.physical


def _fitted(found: FormFit, training: TrainingData) -> FittedSurrogate:
    return FittedSurrogate.of(found.form, found.point, training.u, _features(found.form, training))


def _evidence(found: FormFit) -> float:
    return found.log_evidence


class _Search:
    """Climbs from the last step's best form, changing one choice at a time."""

    def __init__(self, training: TrainingData, state: SearchState | None) -> None:
        self._training, self._dim = training, training.u.shape[1]
        self._known = {known.form: known for known in state.forms} if state else {}
        self._plain = Form(linear=True, noisy=training.noise is not None)
        self._first = state.best.form if state else self._plain
        self._points = {"normal": training.u}
        if training.physical is not None:
            self._points["physical"] = training.physical(training.u)
        self._fits: dict[Form, FormFit] = {}
        self._scanned: set[Form] = set()

    def run(self) -> list[FormFit]:
        """The forms fitted in this step, best first."""
        best = self._attempt(self._first, None) or self._fit(self._plain, None)
        for _ in range(2 if self._known else 4):
            centre = best
            for form in self._neighbours(centre.form):
                if form not in self._fits and self._is_due(form):
                    best = max(best, self._attempt(form, centre) or best, key=_evidence)
            if best.log_evidence < centre.log_evidence + _WORTHWHILE_GAIN:
                break
        return sorted(self._fits.values(), key=_evidence, reverse=True)

    def state(self, best: FormFit) -> SearchState:
        n, forms = len(self._training.y), dict(self._known)
        for form, found in self._fits.items():
            behind = best.log_evidence - found.log_evidence
            scanned = n if form in self._scanned else forms[form].scanned
            forms[form] = FormState(form, tuple(found.point.theta.tolist()), behind, n, scanned)
        return SearchState(forms[best.form], tuple(forms.values()))

    def _neighbours(self, form: Form) -> Iterator[Form]:
        yield from (replace(form, space=space) for space in self._points)
        if not form.noisy:  # Noise that is even in g would not be even in a warp of it.
            yield from (replace(form, warp=warp) for warp in WARPS)
        yield from (replace(form, kernel=kernel) for kernel in KERNELS)
        if 1 < self._dim <= _MOST_ADDITIVE_INPUTS:
            yield replace(form, additive=not form.additive, ridges=0)
            yield replace(form, additive=True, kernel="gaussian", ridges=0)
        most = min(
            _MOST_RIDGES,
            self._dim - 1,
            int((len(self._training.y) - _DESIGN) / (_POINTS_PER_PARAMETER * self._dim)),
        )
        for ridges in (form.ridges - 1, form.ridges + 1):
            if 0 <= ridges <= max(most, form.ridges):
                yield replace(form, additive=False, ridges=ridges)

    def _is_due(self, form: Form) -> bool:
        known, n = self._known.get(form), len(self._training.y)
        if known is None or n >= _MUCH_GROWTH * known.fitted:
            return True
        return known.behind < _FAR_BEHIND and n >= _LITTLE_GROWTH * known.fitted

    def _attempt(self, form: Form, neighbour: FormFit | None) -> FormFit | None:
        """A form whose numbers overflow, as with a very heavy tail, is simply no candidate."""
        with contextlib.suppress(torch.linalg.LinAlgError, ArithmeticError):
            if math.isfinite(self._fit(form, neighbour).log_evidence):
                return self._fits[form]
        self._fits.pop(form, None)
        return None

    def _fit(self, form: Form, neighbour: FormFit | None) -> FormFit:
        training, z = self._training, self._points[form.space]
        likelihood = Likelihood(form, z, training.y, training.known_noise, restricted=True)
        hyperprior = Hyperprior.of(form, self._dim, z, weak=True)
        known = self._known.get(form)
        starts = [] if known is None else [z.new_tensor(known.theta)]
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
        if known is None or len(z) >= _MUCH_GROWTH * known.scanned:
            self._scanned.add(form)
            if neighbour is None or form.additive > neighbour.form.additive:
                starts = scan(hyperprior.mean, likelihood.layout)
                fits.append(fit(likelihood, hyperprior, starts, steps=15))
        best = max(fits, key=_evidence)
        handicap = _ADDITIVE_HANDICAP * form.additive + _WARP_HANDICAP * (form.warp != "none")
        handicap += _RIDGE_HANDICAP * form.ridges
        self._fits[form] = replace(best, log_evidence=best.log_evidence - handicap)
        return self._fits[form]

    def _borrowed(self, neighbour: FormFit, form: Form, default: Tensor) -> Tensor:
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


def _steepest(found: FormFit, z: Tensor, count: int) -> Tensor:
    """The directions (count × d) in which the fitted slope changes most. The first is a unit."""
    posterior = FittedSurrogate.of(found.form, found.point, z, torch.nn.Identity()).posterior
    with torch.enable_grad():
        points = z.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(posterior.marginals(points)[0].sum(), points)
    _, sizes, directions = torch.linalg.svd(slopes - slopes.mean(0), full_matrices=False)
    return directions[:count] * (sizes[:count, None] / sizes[0]).nan_to_num(nan=1.0)

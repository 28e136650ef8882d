"""One form of Kriging, fitted: a candidate for the surrogate."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchrel._base.state import State
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.gp.fitting import Hyperprior, fit, scan
from torchrel.models.gp.forms import Form, ridge_unit
from torchrel.models.gp.likelihood import Likelihood, LikelihoodValue
from torchrel.models.interface.rounding import failure_edge
from torchrel.models.interface.surrogates import FittedSurrogate, TrainingData
from torchrel.models.shapes.bends import Bend
from torchrel.models.shapes.classifier import ClassifierState, fit_classifier, rebuild_classifier
from torchrel.models.shapes.envelope import Envelope
from torchrel.models.shapes.jumps import Branches, Jump, JumpSurrogate, OnBranch, WithBranch
from torchrel.models.shapes.terms import Features, Polynomial, Terms, WithTerms, slopes

# Log prior odds against forms that extrapolate boldly, and so do most harm when they are wrong:
# for an additive part, a direction, a piece or further terms; for a warp; for undeclared noise.
_BOLD, _WARPED, _NOISY = 4.0, 1.0, 4.0
# Newton steps from a form's own or a neighbour's parameters, and from a guess.
_WARM_STEPS, _COLD_STEPS = 8, 15
# Logarithms of the variance of new terms: they may explain some, most or all of g.
_TERM_STARTS = (-3.0, 3.0, 8.0, 13.0)
# Noise under this share of a large value of g is not worth a word.
_SLIGHT = 2e-4
# How far from a run its slopes are taken.
_BESIDE = 0.4
# An error of this share of a typical value is as good as none.
_EXACT = 3e-4
_KINDS: dict[str, type[Terms]] = {
    "polynomial": Polynomial,
    "bend": Bend,
    "envelope": Envelope,
    "jump": Jump,
}


class FormState(State, frozen=True):
    """A form's last fit: the nats that it lay behind the best, and the number of values then."""

    form: Form
    theta: tuple[float, ...]
    shape: tuple[float, ...]
    regions: ClassifierState | None
    behind: float
    fitted: int
    scanned: int


@dataclass(frozen=True)
class Candidate:
    form: Form
    point: LikelihoodValue
    log_evidence: float
    terms: Terms | None = None
    regions: ClassifierState | None = None
    """Where each branch of a jump lies."""

    def state(self, behind: float, scanned: int) -> FormState:
        theta, n = tuple(self.point.theta.tolist()), len(self.point.warped)
        shape = () if self.terms is None else tuple(self.terms.shape.tolist())
        return FormState(self.form, theta, shape, self.regions, behind, n, scanned)


class Fitter:
    """Fits any form to one margin's values."""

    def __init__(self, training: TrainingData) -> None:
        self.training, self._dim = training, training.u.shape[1]
        self._features: dict[str, Features] = {"normal": torch.nn.Identity()}
        if training.physical is not None:
            self._features["physical"] = training.physical
        if training.principal is not None:
            self._features["principal"] = training.principal
        self.points = {space: features(training.u) for space, features in self._features.items()}

    def terms_of(self, known: FormState) -> Terms | None:
        if not known.form.terms:
            return None
        terms = _KINDS[known.form.terms](self.training.y.new_tensor(known.shape))
        return terms.extended(self.training.u) if isinstance(terms, Jump) else terms

    def fit(
        self,
        form: Form,
        terms: Terms | None,
        known: FormState | None,
        neighbour: Candidate | None,
        rescan: bool,
        bar: float = -math.inf,
    ) -> Candidate:
        """From the form's own last fit, a `neighbour`'s, and with `rescan` or neither, guesses.

        The fit is cut short once its evidence is unlikely to reach `bar`.
        """
        z, y = self.points[form.space], self.training.y
        steepness = slopes(z, torch.asinh(y / y.abs().median())) if form.tied else None
        if form.space == "principal" and self.training.principal is not None:
            steepness = self.training.principal.sizes
        hyperprior = Hyperprior.of(form, self._dim, z, weak=True, slopes=steepness)
        warm = [] if known is None else [z.new_tensor(known.theta)]
        cold: list[Tensor] = []
        if neighbour is not None:
            borrowed = self._borrowed(neighbour, form, hyperprior.mean)
            (cold if form.ridges > neighbour.form.ridges else warm).append(borrowed)
        # A fresh scan now and then frees the search from a mode that earlier data favoured.
        if rescan and (neighbour is None or _is_unlike(form, neighbour.form)):
            cold += _guesses(form, hyperprior.mean, self._dim)

        bar += self._handicap(form)
        likelihood, fits = self._likelihood(form, terms), []
        if terms is not None and known is not None and not cold:
            terms = terms.refitted(z, likelihood.at(warm[0]))
            likelihood = self._likelihood(form, terms)
        for starts, steps in ((warm, _WARM_STEPS), (cold, _COLD_STEPS)):
            fits += [fit(likelihood, hyperprior, starts, steps, bar)] if starts else []
        best = max(fits, key=lambda found: found.log_evidence)
        if terms is not None and (known is None or cold):
            terms = terms.refitted(z, best.point)
            starts = [best.point.theta, *cold[-1:]]
            best = fit(self._likelihood(form, terms), hyperprior, starts, _WARM_STEPS, bar)
        evidence = best.log_evidence - self._handicap(form) - _beyond_use(best.point)
        return Candidate(form, best.point, evidence, terms)

    def with_regions(self, found: Candidate, state: ClassifierState | None) -> Candidate:
        """A jump, with the evidence of its labels too: a branch must be a region."""
        assert isinstance(found.terms, Jump)
        first = found.terms.shape == 0
        # The kernel learns a jump between states, and needs no classifier to tell where it is.
        states = self.training.u[:, self.training.discrete].T
        by_state = any(not torch.isin(each[first], each[~first]).any() for each in states)
        attested = found.terms.is_attested(self.training.u, self.training.y)
        if by_state or first.all() or not first.any() or not attested:
            return replace(found, log_evidence=-math.inf)
        regions = fit_classifier(self.training.u, first, state)[1]
        evidence = found.log_evidence + regions.log_evidence
        return replace(found, log_evidence=evidence, regions=regions)

    def rebuilt(self, known: FormState) -> Candidate:
        terms = self.terms_of(known)
        point = self._likelihood(known.form, terms).at(self.training.y.new_tensor(known.theta))
        return Candidate(known.form, point, -known.behind, terms, known.regions)

    def surrogate(self, found: Candidate) -> FittedSurrogate:
        form, terms, u = found.form, found.terms, self.training.u
        features = self._features[form.space]
        warp = replace(found.point.warp, edge=self._edge(form))
        if isinstance(terms, Jump):
            assert found.regions is not None
            labelled = torch.cat([u, terms.shape.unsqueeze(1)], 1)
            both = FittedSurrogate.of(form, found.point, labelled, WithBranch(features))
            regions = rebuild_classifier(u, found.regions).posterior
            branches = Branches([OnBranch(both.posterior, 0), OnBranch(both.posterior, 1), regions])
            model = partial(PosteriorModel, branches)
            return JumpSurrogate(
                branches, both.description, model, None, form=form, branch_warp=warp
            )
        if terms is not None:
            features = WithTerms(features, terms)
        fitted = replace(FittedSurrogate.of(form, found.point, u, features), warp=warp)
        return replace(fitted, scatter=self._scatter(fitted) if form.noisy else "")

    def with_sparsest(self, fitted: FittedSurrogate, found: Candidate) -> FittedSurrogate:
        """If g has pieces or branches: with the one that has the fewest runs, and those it lacks.

        Its plane could be anything across them, and so come to govern where it is not thought to.
        """
        rows = None if found.terms is None else found.terms.sparsest(self.points[found.form.space])
        if rows is None:
            return fitted
        own = self.training.u[rows]
        unknown = torch.linalg.svd(own - own[0]).Vh[len(own) - 1 :]
        # Outwards, where the piece is the surer to govern.
        steps = _BESIDE * unknown * torch.where(unknown @ own[0] < 0, -1, 1).unsqueeze(1)
        return replace(fitted, unresolved=own[0] + steps, apart=tuple(rows.tolist()))

    def _scatter(self, fitted: FittedSurrogate) -> str:
        assert fitted.warp is not None
        deviation, steps = fitted.warp.c * math.sqrt(fitted.noise), self.training.rounding
        slight = deviation < _SLIGHT * float(self.training.y.abs().quantile(0.75))
        if self.training.noise is not None or slight:
            return ""
        if steps is not None and deviation < steps.max():
            return (
                f"looks rounded, in steps of {float(steps.min()):g}, and the surrogate smooths "
                "that. More digits save calls, and can change Pf: a value rounded to 0 fails."
            )
        return (
            f"scatters by about {deviation:.2g} (a standard deviation), from mesh noise or from "
            "detail too fine for the runs so far. Pf is that of the smoothed values."
        )

    def _likelihood(self, form: Form, terms: Terms | None) -> Likelihood:
        training, z = self.training, self.points[form.space]
        columns = None if terms is None else terms(z)
        steps = training.rounding if form.noisy else None
        shape = None if steps is None else steps.square()
        y = training.y - self._edge(form)
        return Likelihood(form, z, y, training.known_noise, True, columns, shape)

    def _edge(self, form: Form) -> float:
        """Smoothed, rounded values cross zero up to half a step from where g begins to fail."""
        training = self.training
        if training.rounding is None or not form.noisy or training.smooth or training.levels:
            return 0.0
        return failure_edge(training.y, training.rounding)

    def _handicap(self, form: Form) -> float:
        bold = form.additive + form.ridges + max(form.pieces, bool(form.terms))
        unexpected = form.noisy and self.training.noise is None and self.training.rounding is None
        return _BOLD * bold + _WARPED * (form.warp != "none") + _NOISY * unexpected

    def _borrowed(self, neighbour: Candidate, form: Form, default: Tensor) -> Tensor:
        """The neighbour's parameters, where they mean the same in `form`."""
        theta, theirs = default.clone(), neighbour.form.layout(self._dim)
        turned = (form.space == "principal") != (neighbour.form.space == "principal")
        same = {
            "warp": form.warp == neighbour.form.warp,
            "terms": form.terms == neighbour.form.terms,
        }
        for name, where in form.layout(self._dim).items():
            if name == "ridges" and form.ridges != neighbour.form.ridges:
                lengths = theta[: self._dim]
                ridges = self._steepest(neighbour, form.ridges)
                theta[where] = ridges.flatten() * (-lengths.min()).exp() / ridge_unit(self._dim)
                lengths.fill_(float(lengths.median()) + 1)
            elif name == "lengthscale" and (turned or form.tied > neighbour.form.tied):
                theta[where] += (neighbour.point.theta[where] - theta[where]).mean()
            elif name == "terms" and same[name] and form.pieces != neighbour.form.pieces:
                weights = neighbour.point.theta[theirs[name]]
                theta[where], theta[where.stop - 1] = weights[:-1].mean(), weights[-1]
            elif name in theirs and same.get(name, True):
                theta[where] = neighbour.point.theta[theirs[name]]
        return theta

    def _steepest(self, found: Candidate, count: int) -> Tensor:
        """The directions (count × d) in which the slope changes most. The first is a unit."""
        z = self.points[found.form.space]
        posterior = FittedSurrogate.of(found.form, found.point, z, torch.nn.Identity()).posterior
        with torch.enable_grad():
            points = z.clone().requires_grad_()
            (gradients,) = torch.autograd.grad(posterior.marginals(points)[0].sum(), points)
        _, sizes, directions = torch.linalg.svd(gradients - gradients.mean(0), full_matrices=False)
        return directions[:count] * (sizes[:count, None] / sizes[0]).nan_to_num(nan=1.0)


def _beyond_use(point: LikelihoodValue) -> float:
    """The nats that a fit owes to predicting more exactly than is of any use.

    Between forms that are both exact, their nuggets would otherwise decide.
    """
    variances = point.variance * point.factor.diagonal().square()
    return 0.5 * float(((_EXACT * point.warped.abs().median()) ** 2 / variances).log1p().sum())


def _is_unlike(form: Form, other: Form) -> bool:
    """Whether `form` has a part that can take over what the kernel of `other` had to explain."""
    more_terms = bool(form.terms) and (form.terms != other.terms or form.pieces > other.pieces)
    return more_terms or form.additive > other.additive or form.noisy > other.noisy


def _guesses(form: Form, mean: Tensor, dim: int) -> list[Tensor]:
    layout = form.layout(dim)
    if not form.terms:
        return scan(mean, layout)
    guesses = [mean.clone() for _ in _TERM_STARTS]
    for guess, weight in zip(guesses, _TERM_STARTS, strict=True):
        guess[layout["terms"]], guess[layout["linear"]] = weight, max(weight, 2.0)
        if form.terms == "envelope":
            guess[layout["terms"].stop - 1] = -3.0
    return guesses

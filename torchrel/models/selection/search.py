"""The search for the form of Kriging with the most evidence."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchrel._base import State
from torchrel.models.gp import Form, TrainingData
from torchrel.models.gp.parts import PART_TYPES, Part, Slot
from torchrel.models.parts.bend import Bend
from torchrel.models.parts.jump import Jump
from torchrel.models.parts.noise import Noise
from torchrel.models.parts.stationary import Stationary
from torchrel.models.parts.terms import Linear, terms_of
from torchrel.models.selection.candidates import Candidate, FormState, fit_form

# Each pair is a number of nats and a factor. A form that lay less than so many nats behind the best
# is refitted once the data have grown by that factor. The further behind it was, the more new data
# it needs to catch up.
_REFITS = ((3.0, 1.0), (20.0, 1.15), (50.0, 1.4), (math.inf, 2.0))
# A few new values seldom change the choice, so other forms are tried only when the data have grown
# by this factor. In between, the best form and this many of its close rivals are refitted.
_CLIMB_GROWTH, _UPDATED = 1.08, 2
# Fits from guesses are slow, so they are made only when the data have grown by this factor.
_RESTART_GROWTH = 1.2
# A fit is given up once it cannot come within this many nats of the best, or odds of 1 in 1,000.
_CONTENTION = 7.0
# Counting the probability of a jump's labels usually lowers its evidence by about this many nats.
_USUAL_LABEL_COST = 20.0
# The climb goes on while a round gains this many nats. A smaller gain can wait for the next step.
_WORTHWHILE_GAIN = 2.0


class SearchState(State, frozen=True):
    best: FormState
    forms: tuple[FormState, ...]
    climbed: int
    """The number of values when other forms were last tried."""
    restarted: int
    """The number of values when the parts' `restarts` were last tried."""


def _evidence(found: Candidate) -> float:
    return found.log_evidence


class FormSearch:
    """Hill climbing on the evidence, from the last step's best form, one change at a time.

    The parts say which changes there are. An envelope or a jump gains evidence only once it is
    nearly right, so no such climb leads to one. They are sought afresh now and then, and the best
    form with each kind of terms is kept up to date.
    """

    def __init__(self, training: TrainingData, state: SearchState | None) -> None:
        self._training, self._n = training, len(training.y)
        self._required: list[Part] = [Noise()] if training.needs_noise else []
        if training.array_mean is not None:
            z = training.points["normal"]
            self._required.append(Bend.guessed(z, training.y, training.array_mean))
        self._first = self._plain = Form((Stationary(), Linear())).with_parts(*self._required)
        self._known: dict[Form, FormState] = {}
        self._climbed = self._restarted = 0
        rivals = training.rival_kernels
        if state and self._allows(best := Form.restored(state.best.form, rivals)):
            forms = {Form.restored(known.form, rivals): known for known in state.forms}
            self._known = {form: known for form, known in forms.items() if self._allows(form)}
            self._first, self._climbed, self._restarted = best, state.climbed, state.restarted
        self._fits: dict[Form, Candidate] = {}
        self._scanned: set[Form] = set()

    def run(self) -> Candidate:
        """Search, and return the form with the most evidence."""
        self._attempt(self._first)
        if not self._fits:
            self._fit(self._plain, None, fresh=False)
        if self._n < _CLIMB_GROWTH * self._climbed and not self._training.surprising:
            self._update_rivals()
        else:
            self._explore()
        return self._best

    def state(self, best: Candidate) -> SearchState:
        forms = self._states(best)
        return SearchState(forms[best.form], tuple(forms.values()), self._climbed, self._restarted)

    def lead_over_undivided(self) -> float:
        """The nats by which the best form beats the latest fits of those without a kink or jump."""
        whole = [known for form, known in self._states(self._best).items() if not form.divides]
        # There is none if noise has only now become required, and they were all fitted without it.
        return min(whole, key=_staleness).behind if whole else 0.0

    def _states(self, best: Candidate) -> dict[Form, FormState]:
        forms = dict(self._known)
        for form, found in self._fits.items():
            scanned = self._n if form in self._scanned else forms[form].scanned
            forms[form] = found.state(best.log_evidence - found.log_evidence, scanned)
        return forms

    @property
    def _best(self) -> Candidate:
        return max(self._fits.values(), key=_evidence)

    def _allows(self, form: Form) -> bool:
        return all(isinstance(form[part.slot], type(part)) for part in self._required)

    def _freshest(self, forms: list[Form]) -> Form:
        """Of forms with a last fit: the best among those that were fitted most recently."""
        return min(forms, key=lambda form: _staleness(self._known[form]))

    def _update_rivals(self) -> None:
        close = {
            form: known.behind
            for form, known in self._known.items()
            if known.fitted >= self._climbed and known.behind < _CONTENTION
        }
        for form in sorted(close, key=close.__getitem__)[: 1 + _UPDATED]:
            if form not in self._fits and not self._training.shared:
                self._attempt(form)

    def _explore(self) -> None:
        training, self._climbed = self._training, self._n
        by_terms: dict[type, list[Form]] = {}
        for form in self._known:
            by_terms.setdefault(type(terms_of(form)), []).append(form)
        for form in filter(self._is_due, map(self._freshest, by_terms.values())):
            self._attempt(form)
        self._climb(2 if self._known else 4)
        grown = self._n >= _RESTART_GROWTH * self._restarted
        if training.shared or not (grown or training.surprising):
            return
        self._restarted, centre = self._n, self._best
        for space in training.points if grown else ():
            self._climb_without_terms(space)
        with contextlib.suppress(torch.linalg.LinAlgError):
            best = self._best.solution
            for form in [f for kind in PART_TYPES.values() for f in kind.restarts(best)]:
                self._attempt(form, self._best, fresh=True)
        if self._best is not centre:
            self._climb(1)

    def _climb(self, rounds: int) -> None:
        for _ in range(rounds):
            centre = self._best
            for form in filter(self._is_due, self._neighbours(centre.form)):
                self._attempt(form, centre)
            if self._best.log_evidence < centre.log_evidence + _WORTHWHILE_GAIN:
                break

    def _climb_without_terms(self, space: str) -> None:
        """Climb among the forms of that space that have no shaped terms, even if they are behind.

        Space, warp and slanted direction may gain evidence only together. Until they are found, a g
        that is merely curved can be mistaken for an envelope.
        """

        def is_own(form: Form) -> bool:
            return form.space == space and terms_of(form) is None

        known = list(filter(is_own, self._known))
        if known and self._is_due(first := self._freshest(known)):
            self._attempt(first)
        for _ in range(2):
            if not (own := [each for each in self._fits.values() if is_own(each.form)]):
                return
            centre = max(own, key=_evidence)
            for form in filter(is_own, self._neighbours(centre.form)):
                if self._is_due(form) and form.noisy <= centre.form.noisy:
                    self._attempt(form, centre)

    def _neighbours(self, form: Form) -> Iterator[Form]:
        forms = [replace(form, space=space) for space in self._training.points]
        for kind in sorted(PART_TYPES.values(), key=lambda kind: kind.slot == Slot.EXTRA):
            forms += kind.neighbours(form, self._training)
        return filter(self._allows, dict.fromkeys([*forms, form.simplified]))

    def _is_due(self, form: Form) -> bool:
        known = self._known.get(form)
        if form in self._fits or known is None or self._training.surprising:
            return form not in self._fits
        return any(known.behind < lag and self._n >= x * known.fitted for lag, x in _REFITS)

    def _attempt(self, form: Form, neighbour: Candidate | None = None, fresh: bool = False) -> None:
        """A form whose numbers overflow, as with a very heavy tail, is simply no candidate."""
        with contextlib.suppress(torch.linalg.LinAlgError, ArithmeticError):
            self._fit(form, neighbour, fresh)

    def _fit(self, form: Form, neighbour: Candidate | None, fresh: bool) -> None:
        """If `fresh`, the form's terms have a new shape, and its last fit is ignored."""
        training, start = self._training, neighbour.solution if neighbour else None
        # The neighbour's pieces or branches are up to date, and the form's own may not be.
        outdated = form.divides and neighbour is not None and neighbour.form.divides
        known = None if fresh or outdated else self._known.get(form)
        if known is not None:
            form = known.restored(training)
        if (terms := terms_of(form)) and known:
            form = form.with_parts(terms.updated(form, training))
        elif terms and start and not fresh:
            form = form.with_parts(terms.started(form, start))
        rescan = known is None or self._n >= _RESTART_GROWTH * known.scanned
        rival = neighbour or (self._best if self._fits else None)
        bar = rival.log_evidence - _CONTENTION if rival else -math.inf
        found = fit_form(form, training, known.theta if known else None, start, rescan, bar)
        if isinstance(form[Slot.EXTRA], Jump):
            found = self._with_regions(found, known or neighbour)
        finite = math.isfinite(found.log_evidence) or (form == self._plain and not self._fits)
        if finite and not (form in self._fits and _evidence(self._fits[form]) > _evidence(found)):
            self._fits[form] = found
            if rescan:
                self._scanned.add(form)

    def _with_regions(self, found: Candidate, start: FormState | Candidate | None) -> Candidate:
        """Labels only lower the evidence, so a jump that is behind anyway needs no classifier."""
        if self._fits and found.log_evidence <= self._best.log_evidence:
            return replace(found, log_evidence=found.log_evidence - _USUAL_LABEL_COST)
        return found.with_regions(start.regions if start else None)


def _staleness(known: FormState) -> tuple[int, float]:
    return -known.fitted, known.behind

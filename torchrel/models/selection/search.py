"""The search for the form of Kriging with the most evidence."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchrel._base.state import State
from torchrel.models.arrays.groups import spread
from torchrel.models.gp.forms import Form
from torchrel.models.gp.kernels import KERNELS
from torchrel.models.gp.warps import WARPS
from torchrel.models.selection.candidates import Candidate, Fitter, FormState
from torchrel.models.shapes.bends import Bend
from torchrel.models.shapes.envelope import Envelope, EnvelopeFinder
from torchrel.models.shapes.jumps import Jump, first_guesses
from torchrel.models.shapes.terms import Polynomial, Terms

# An additive kernel costs one kernel for each input.
_MOST_ADDITIVE_INPUTS = 12
# In fewer inputs, length scales need no tie. A kernel that many margins share needs it sooner.
_LEAST_TIED_INPUTS, _LEAST_TIED_IF_SHARED = 20, 8
# More directions or pieces than these are seldom determined by the points that a study has.
_MOST_RIDGES, _MOST_PIECES = 3, 8
# A direction has a parameter for each input, and needs this many points for each beyond the design.
_POINTS_PER_PARAMETER, _DESIGN = 1.5, 10
# A form that lay this many nats behind the best is refitted once the data have grown this much.
_REFITS = ((7.0, 1.0), (20.0, 1.15), (math.inf, 1.4))
# Until the data have grown this much, only the best form is refitted, and so many rivals updated.
_CLIMB_GROWTH, _UPDATED = 1.08, 2
# At this growth, forms also start afresh.
_RESTART_GROWTH = 1.2
# A fit is given up once it cannot come within this many nats of the best.
_OUT_OF_THE_RACE = 7.0
# The nats that the labels of a jump usually cost.
_USUAL_LABELS = 20.0
# The climb goes on while a round gains this many nats.
_WORTHWHILE_GAIN = 2.0


class SearchState(State, frozen=True):
    best: FormState
    forms: tuple[FormState, ...]
    climbed: int
    """The number of values when other forms were last tried."""
    restarted: int
    """The number of values when envelopes and jumps were last sought afresh."""


def _evidence(found: Candidate) -> float:
    return found.log_evidence


class Search:
    """Climbs from the last step's best form, changing one choice at a time.

    An envelope or a jump pays only once it is nearly right, so no such climb leads to one. They
    are sought afresh now and then, and the best of each kind is kept up to date.
    """

    def __init__(self, fitter: Fitter, state: SearchState | None) -> None:
        self._fitter, self._training = fitter, fitter.training
        self._n, self._dim = fitter.training.u.shape
        training = fitter.training
        # Rounded values can pass for exact ones, as long as most runs give the same.
        self._noisy = training.noise is not None or not (
            training.smooth or training.rounding is None
        )
        state = None if state and self._noisy > state.best.form.noisy else state
        forms = state.forms if state else ()
        self._known = {known.form: known for known in forms if known.form.noisy >= self._noisy}
        terms = "" if training.common is None else "bend"
        self._plain = Form(linear=True, noisy=self._noisy, terms=terms)
        self._first = state.best.form if state else self._plain
        self._climbed, self._restarted = (state.climbed, state.restarted) if state else (0, 0)
        self._fits: dict[Form, Candidate] = {}
        self._scanned: set[Form] = set()

    def run(self) -> list[Candidate]:
        """The forms fitted in this step, best first."""
        self._attempt(self._first, None)
        if not self._fits:
            self._fit(self._plain, None, None)
        if self._n < _CLIMB_GROWTH * self._climbed and not self._training.surprising:
            self._update_rivals()
            return sorted(self._fits.values(), key=_evidence, reverse=True)
        self._climbed = self._n
        for name in ("", "polynomial", "envelope", "jump"):
            kind = [known for known in self._known.values() if known.form.terms == name]
            if kind and self._is_due(form := min(kind, key=_staleness).form):
                self._attempt(form, None)
        self._climb(2 if self._known else 4)
        grown = self._n >= _RESTART_GROWTH * self._restarted
        if (grown or self._training.surprising) and not self._training.smooth:
            self._restarted, centre = self._n, self._best
            for space in self._fitter.points if grown else ():
                self._climb_plain(space)
            with contextlib.suppress(torch.linalg.LinAlgError):
                for form, terms in (*self._envelopes(self._best), *self._jumps(self._best)):
                    self._attempt(form, self._best, terms)
            if self._best is not centre:
                self._climb(1)
        return sorted(self._fits.values(), key=_evidence, reverse=True)

    def state(self, best: Candidate) -> SearchState:
        forms = dict(self._known)
        for form, found in self._fits.items():
            scanned = self._n if form in self._scanned else forms[form].scanned
            forms[form] = found.state(best.log_evidence - found.log_evidence, scanned)
        return SearchState(forms[best.form], tuple(forms.values()), self._climbed, self._restarted)

    def lead_over_undivided(self) -> float:
        """In nats, of the best form over the latest fits of those without pieces or branches."""
        forms = self.state(self._best).forms
        whole = [known for known in forms if known.form.terms not in ("envelope", "jump")]
        return min(whole, key=_staleness).behind

    @property
    def _best(self) -> Candidate:
        return max(self._fits.values(), key=_evidence)

    def _update_rivals(self) -> None:
        close = [
            k
            for k in self._known.values()
            if k.fitted >= self._climbed and k.behind < _OUT_OF_THE_RACE
        ]
        for known in sorted(close, key=lambda known: known.behind)[: 1 + _UPDATED]:
            if known.form not in self._fits and not self._training.smooth:
                self._attempt(known.form, None)

    def _climb(self, rounds: int) -> None:
        for _ in range(rounds):
            centre = self._best
            for form in self._neighbours(centre.form):
                if self._is_due(form):
                    self._attempt(form, centre)
            if self._best.log_evidence < centre.log_evidence + _WORTHWHILE_GAIN:
                break

    def _climb_plain(self, space: str) -> None:
        """Among the forms of that space without terms, however far behind they are.

        Space, warp and slanted direction may pay only together, and until they are found a g that
        is merely curved can pass for an envelope.
        """

        def is_own(form: Form) -> bool:
            return form.space == space and not form.terms

        known = [each for each in self._known.values() if is_own(each.form)]
        if known and (first := min(known, key=_staleness).form) not in self._fits:
            self._attempt(first, None)
        for _ in range(2):
            if not (own := [each for each in self._fits.values() if is_own(each.form)]):
                return
            centre = max(own, key=_evidence)
            for form in filter(is_own, self._neighbours(centre.form)):
                if form not in self._fits and form.noisy <= centre.form.noisy:
                    self._attempt(form, centre)

    def _neighbours(self, form: Form) -> Iterator[Form]:
        dim = self._dim
        yield from (replace(form, space=space) for space in self._fitter.points)
        # Noise of a known size in g has none in a warp of it.
        if self._training.known_noise is None:
            yield from (replace(form, warp=warp) for warp in WARPS)
        yield from (replace(form, kernel=kernel) for kernel in KERNELS)
        if not self._noisy:
            yield replace(form, noisy=not form.noisy)
        if dim >= (_LEAST_TIED_IF_SHARED if self._training.smooth else _LEAST_TIED_INPUTS):
            yield replace(form, tied=not form.tied)
        if form.terms == "bend":
            return
        bare = replace(form, additive=False, ridges=0, terms="", pieces=0)
        yield bare
        if form.terms == "envelope":
            counts = (form.pieces - 1, form.pieces + 1)
            yield from (replace(form, pieces=k) for k in counts if 2 <= k <= self._most_pieces)
        yield replace(bare, terms="polynomial")
        if form.terms == "jump":
            yield replace(bare, terms="envelope", pieces=2)
        if form.terms in ("envelope", "jump"):
            return
        if 1 < dim <= _MOST_ADDITIVE_INPUTS and not self._training.smooth:
            yield replace(bare, additive=True)
            yield replace(bare, additive=True, kernel="gaussian")
        most = min(_MOST_RIDGES, dim - 1, int((self._n - _DESIGN) / (_POINTS_PER_PARAMETER * dim)))
        for ridges in (form.ridges - 1, form.ridges + 1):
            if 0 < ridges <= max(most, form.ridges) and not form.terms:
                yield replace(bare, ridges=ridges)

    @property
    def _most_pieces(self) -> int:
        """One more than the points could determine, since some may have few."""
        return min(_MOST_PIECES, self._n // (self._dim + 1) + 1)

    def _envelopes(self, centre: Candidate) -> Iterator[tuple[Form, Terms]]:
        """The likeliest by least squares, in the last space with no warp, or as the centre."""
        if self._most_pieces < 2:
            return
        y, points = self._training.y, self._fitter.points
        stretch = float(centre.point.warp.log_slope(y)[0].sum())
        trials = {
            (list(points)[-1], "none"): (y, 0.0),
            (centre.form.space, centre.form.warp): (centre.point.warped, stretch),
        }
        found = []
        for (space, warp), (values, stretch) in trials.items():
            evidence, terms = EnvelopeFinder(points[space], values).afresh(self._most_pieces)
            form = replace(centre.form, additive=False, ridges=0, space=space, warp=warp)
            form = replace(form, terms="envelope", pieces=len(terms.planes(self._dim)))
            found.append((evidence + stretch, form, terms))
        yield max(found, key=lambda entry: entry[0])[1:]

    def _jumps(self, centre: Candidate) -> Iterator[tuple[Form, Terms]]:
        form = replace(self._plain, space=centre.form.space, tied=centre.form.tied, terms="jump")
        z = self._fitter.points[form.space]
        yield from ((form, guess) for guess in first_guesses(z, self._training.y))

    def _is_due(self, form: Form) -> bool:
        known = self._known.get(form)
        if form in self._fits or known is None or self._training.surprising:
            return form not in self._fits
        return any(known.behind < lag and self._n >= x * known.fitted for lag, x in _REFITS)

    def _attempt(self, form: Form, neighbour: Candidate | None, terms: Terms | None = None) -> None:
        """A form whose numbers overflow, as with a very heavy tail, is simply no candidate."""
        with contextlib.suppress(torch.linalg.LinAlgError, ArithmeticError):
            self._fit(form, neighbour, terms)

    def _fit(self, form: Form, neighbour: Candidate | None, terms: Terms | None) -> None:
        """With `terms`, from those afresh."""
        known = self._known.get(form) if terms is None else None
        if form.terms and neighbour is not None and neighbour.form.terms in ("envelope", "jump"):
            # The neighbour's pieces or branches are up to date, and the form's own may not be.
            known = known if known and form.terms == "polynomial" else None
        terms = terms or self._start_terms(form, known, neighbour)
        rescan = known is None or self._n >= _RESTART_GROWTH * known.scanned
        rival = neighbour or (self._best if self._fits else None)
        bar = rival.log_evidence - _OUT_OF_THE_RACE if rival else -math.inf
        # Many free length scales take many steps to show what they are worth.
        freed = neighbour is not None and neighbour.form.tied > form.tied
        found = self._fitter.fit(form, terms, known, neighbour, rescan, -math.inf if freed else bar)
        if form.terms == "jump":
            found = self._with_regions(found, known or neighbour)
        finite = math.isfinite(found.log_evidence) or (form == self._plain and not self._fits)
        if finite and not (form in self._fits and _evidence(self._fits[form]) > _evidence(found)):
            self._fits[form] = found
            if rescan:
                self._scanned.add(form)

    def _with_regions(self, found: Candidate, start: FormState | Candidate | None) -> Candidate:
        """Labels only lower the evidence, so a jump that is behind anyway needs no classifier."""
        if self._fits and found.log_evidence <= self._best.log_evidence:
            return replace(found, log_evidence=found.log_evidence - _USUAL_LABELS)
        return self._fitter.with_regions(found, start.regions if start else None)

    def _start_terms(
        self, form: Form, known: FormState | None, neighbour: Candidate | None
    ) -> Terms | None:
        z, y, common = self._fitter.points[form.space], self._training.y, self._training.common
        if common is not None:  # The last bend was that of another margin.
            return Bend.guessed(z, y / spread(y) - common)
        if known is not None or not form.terms:
            return self._fitter.terms_of(known) if known else None
        assert neighbour is not None
        if form.terms == "polynomial":
            return Polynomial(torch.zeros_like(z[0])).refitted(z, neighbour.point)
        if form.terms == "envelope" and isinstance(neighbour.terms, Jump):
            labels = torch.stack([neighbour.terms.shape, 1 - neighbour.terms.shape], 1)
            return EnvelopeFinder(z, neighbour.point.warped).with_weights(labels)
        shaping = [(each.space, each.warp, each.pieces) for each in (form, neighbour.form)]
        if not isinstance(neighbour.terms, Envelope) or shaping[0] == shaping[1]:
            return neighbour.terms
        y = neighbour.point.warped if form.warp == neighbour.form.warp else y
        finder = EnvelopeFinder(z, y)
        if form.pieces > neighbour.form.pieces:
            return finder.with_one_more(neighbour.terms)
        if form.pieces < neighbour.form.pieces:
            return finder.with_one_less(neighbour.terms)
        return finder.with_weights(
            neighbour.terms.weights(self._fitter.points[neighbour.form.space])
        )


def _staleness(known: FormState) -> tuple[int, float]:
    return -known.fitted, known.behind

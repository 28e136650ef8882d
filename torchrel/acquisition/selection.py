"""Picks the next points from a pool whose posterior is already known."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel._base.devices import block_size, to_device
from torchrel.acquisition.integrated import INTEGRATED, ROUNDS, Integrated, screen
from torchrel.acquisition.pending import BatchRule, Fantasies, Pending
from torchrel.acquisition.pointwise import POINTWISE, Pointwise
from torchrel.acquisition.rule import SelectionRule, best_of
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.indicator import check_quadrature
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior, Term

# Up to this many pairs, screening would save nothing.
_EXACT_PAIRS = 100_000
_ROUNDS = {"sur": ROUNDS, "wco": ((96, 112), (384, 8))}
# A point whose sign is this much surer than the least sure one's has too little to tell.
_LEAST_DOUBT = 0.02
_FEW_ROWS = 1500
# Points times the square of the inputs that a pick can afford in a tenth of a second. That is all
# of a step's pool up to 30 inputs. With very many, points differ little, and a few hundred will do.
_SCREENING_WORK, _FEWEST_SCREENED = 8_000_000, 768
# On fewer points a pick is a thousand operations on small tensors, so it stays on the host.
_MOST_HOST_POINTS = 2**16
# A margin with under this share of the largest one's doubt cannot change the pick.
_LEAST_MASS = 0.01


@dataclass(frozen=True)
class Criterion(SelectionRule):
    """How the next points are chosen.

    Args:
        name: "wco", "sur", "nco", "u", "eff", "h", "lif", "reif", "reif2" or "fneif". It is
            "wco" unless given, so pass "sur" to keep the default method's with another batch rule.
        batch: How points that are still pending count: "mmse", "mape" or "mmae".
        fantasies: A number of draws of the pending values, or "paper" for the three nodes of
            A.17. By default "mmse" is in closed form for wco and nco, and takes 15 draws otherwise.
        quadrature: wco's rule for the indicator covariance: "arcsine", "precise", or the paper's
            "paper2" and "paper3".
        exact: Score every uncertain point against every other, in place of screening.
    """

    name: str = "wco"
    batch: str = "mmse"
    fantasies: Fantasies = None
    quadrature: str = "arcsine"
    exact: bool = False

    def __post_init__(self) -> None:
        if self.name not in (known := INTEGRATED + POINTWISE):
            raise ValueError(f"Unknown criterion {self.name!r}. Choose one of: {', '.join(known)}.")
        BatchRule(self.batch, self.fantasies)
        check_quadrature(self.quadrature)

    def rank(
        self,
        pool: PoolPosterior,
        surrogates: Sequence[FittedSurrogate],
        waiting: Tensor,
        allowed: Tensor,
    ) -> Tensor:
        terms, size = pool.terms, len(pool.u)
        if self.name == "sur":
            # It takes the most launches, and its refined pools are large but mostly certain.
            size = max(len(term.points.uncertain) for term in terms)
        if size > _MOST_HOST_POINTS:
            terms, waiting, allowed = to_device((terms, waiting, allowed), pool.device)
        return self._rank(terms, surrogates, waiting, allowed).cpu()

    def _rank(
        self,
        terms: Sequence[Term],
        surrogates: Sequence[FittedSurrogate],
        waiting: Tensor,
        allowed: Tensor,
    ) -> Tensor:
        rule = BatchRule(self.batch, self.fantasies)
        pendings = [
            Pending(term.posterior, waiting, rule, None if fitted.sign_only else fitted.noise)
            for term, fitted in zip(terms, surrogates, strict=True)
        ]
        if self.name in INTEGRATED:
            least, most = (0.0, None) if self.exact else (_LEAST_DOUBT, _affordable(terms))
            rows = _candidates(terms, allowed, least, most)
            if self.name == "wco" and not self.exact and len(terms) == 1:
                rows = _most_doubtful(terms[0].points, rows)
            return best_of(rows, _integrated(self, terms, pendings, rows))
        weights = terms[0].points.weights
        # On an uneven pool a pointwise criterion would chase points of no weight.
        even = len(terms) == 1 and bool(weights.min() == weights.max())
        rows = allowed.nonzero().squeeze(1) if even else _candidates(terms, allowed, 0.0)
        scores = [
            _pointwise(self, terms, pendings, at) for at in rows.split(block_size(2**16, rows))
        ]
        return best_of(rows, torch.cat(scores))


def _affordable(terms: Sequence[Term]) -> int:
    """How many of the pool's points can serve as candidates, or stand for the pool.

    The posterior at a point costs the inputs times the runs, and there are more runs than inputs.
    """
    x = terms[0].points.x
    return max(_FEWEST_SCREENED, block_size(_SCREENING_WORK, x) // x.shape[1] ** 2)


def _candidates(
    terms: Sequence[Term], allowed: Tensor, least: float, most: int | None = None
) -> Tensor:
    """The allowed points that some margin is unsure of, or failing those the least sure ones.

    With `most`, each margin offers a sample of about that many.
    """
    found = []
    for term in terms:
        index = term.points.thinned(most)[0]
        index = index[allowed[index]]
        doubt = term.points.doubt[index]
        if len(index):
            # A heavy point with a small doubt can hold most of the variance of a rare event.
            mass = doubt * term.points.weights[index]
            index = index[(doubt >= least * doubt.max()) | (mass >= least * mass.max())]
        found.append(index)
    rows = torch.cat(found).unique()
    if len(rows):
        return rows
    points = terms[0].points
    certainty = (points.mean / points.std).abs().masked_fill(~allowed, torch.inf)
    return certainty.argmin().view(1)


def _most_doubtful(points: ScoredPoints, rows: Tensor) -> Tensor:
    """A point's doubt bounds each entry in its row of C, so wco's best is likely here."""
    count = max(_FEW_ROWS, len(rows) // 4)
    if points.weights.min() < points.weights.max() or len(rows) <= count:
        return rows
    return rows[points.doubt[rows].topk(count).indices]


def _integrated(
    criterion: Criterion, terms: Sequence[Term], pendings: Sequence[Pending], rows: Tensor
) -> Tensor:
    masses = [float(term.points.weights @ term.points.doubt) for term in terms]
    parts = [
        Integrated(criterion.name, term.points, pending, criterion.quadrature)
        for term, pending, mass in zip(terms, pendings, masses, strict=True)
        if mass >= _LEAST_MASS * max(masses)
    ]

    def score(index: Tensor, sample: int | None) -> Tensor:
        values = torch.stack([part(part.points[index], sample, index) for part in parts])
        if criterion.name == "wco" and len(parts) > 1:
            # A margin's row of C is cleared only as far as the margin matters at the point.
            values *= torch.stack([part.points.weights[index] for part in parts])
            values /= torch.stack([term.points.weights[index] for term in terms]).sum(0)
        return values.sum(0)

    if criterion.exact:
        return score(rows, None)
    columns = min(max(len(part.points.uncertain) for part in parts), _affordable(terms))
    return screen(
        lambda index, sample: score(index, sample or columns),
        rows,
        columns,
        block_size(_EXACT_PAIRS, rows),
        _ROUNDS[criterion.name],
    )


def _pointwise(
    criterion: Criterion, terms: Sequence[Term], pendings: Sequence[Pending], rows: Tensor
) -> Tensor:
    """At each point, the value for the margin that leaves the system most in doubt."""
    log_density = -0.5 * (terms[0].points.x[rows].square() - 1).sum(1)
    values = [
        Pointwise(criterion.name, pending)(term.points[rows], log_density)
        for term, pending in zip(terms, pendings, strict=True)
    ]
    if len(terms) == 1:
        return values[0]
    doubts = torch.stack([(term.points.weights * term.points.doubt)[rows] for term in terms])
    return torch.stack(values).gather(0, doubts.argmax(0, keepdim=True))[0]

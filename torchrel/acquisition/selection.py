"""Chooses a study's next point from the pool, by one of the built-in criteria."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel._base import block_size, to_device
from torchrel.acquisition.integrated import INTEGRATED, Integrated, screen
from torchrel.acquisition.pending import BatchRule, Fantasies, Pending
from torchrel.acquisition.pointwise import POINTWISE, Pointwise
from torchrel.acquisition.rule import SelectionRule, best_of
from torchrel.acquisition.scatter import SizeGain
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.indicator import check_quadrature
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior

# Up to this many pairs of a candidate and a pool point, screening would save no time.
_EXACT_PAIRS = 100_000
# The rounds of screening, and the largest subsample of the pool for the scores that decide. wco
# needs more of both, since its score depends mostly on the few points next to the candidate.
_ROUNDS = {"sur": ((96, 64),), "wco": ((96, 112), (384, 8))}
_LAST_SAMPLE = {"sur": 1024, "wco": 2048}
# A point is no candidate if its probability of misclassification τ is under this share of the
# largest, and so is its w τ. A run there would almost surely confirm the predicted sign.
_LEAST_SHARE = 0.02
# On a pool of equal weights, wco considers only this many candidates, those with the largest τ. A
# point's τ bounds every entry in its row of C, so the best is likely among these.
_WCO_CANDIDATES = 1000
# The posterior at a point costs the inputs times the runs, and there are more runs than inputs. So
# a pick uses at most this many points over the square of the inputs, about 0.1 s of work, which is
# all of a step's pool up to 30 inputs. With very many inputs the candidates differ little, and the
# second number of them will do.
_SCREENING_WORK, _FEWEST_SCREENED = 8_000_000, 768
# On fewer points a pick consists of many operations on small tensors, which a GPU only slows down.
_MOST_HOST_POINTS = 2**16
# A margin is ignored if its Σ wτ is under this share of the largest, since it cannot sway the pick.
_LEAST_MASS = 0.01


@dataclass(frozen=True)
class Criterion(SelectionRule):
    """How the next points are chosen.

    Args:
        name: "wco", "sur", "nco", "u", "eff", "h", "lif", "reif", "reif2" or "fneif". The default
            here is "wco", while the default method uses "sur". Pass "sur" to change only the
            default method's batch rule.
        batch: How the unknown values at pending points are treated: by their mean ("mmse"), their
            mode ("mape") or their median ("mmae").
        fantasies: The number of draws of those values, or "paper" for the three nodes of A.17. By
            default "mmse" is in closed form for wco and nco, and takes 15 draws otherwise.
        quadrature: wco's rule for the indicator covariance: "arcsine", "precise", or the paper's
            "paper2" and "paper3".
        exact: Score every uncertain point against every other, in place of screening them on
            subsamples. The cost then grows with the square of the pool's size.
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

    @torch.inference_mode()
    def rank(
        self, pool: PoolPosterior, fits: Sequence[FittedSurrogate], waiting: Tensor, allowed: Tensor
    ) -> Tensor:
        """See `SelectionRule.rank`."""
        terms, size = pool.variance_terms, len(pool.u)
        if self.name == "sur":
            # sur works only on the uncertain points, and a final sample is large but has few.
            size = max(len(points.uncertain) for points in terms)
        if size > _MOST_HOST_POINTS:
            terms, waiting, allowed = to_device((terms, waiting, allowed), pool.device)
        rule = BatchRule(self.batch, self.fantasies)
        pendings = [
            Pending(posterior, waiting, rule, None if fit.sign_only else fit.noise_at, fit.window)
            for posterior, fit in zip(pool.posteriors, fits, strict=True)
        ]
        if self.name not in INTEGRATED:
            return best_of(*self._pointwise(terms, pendings, allowed)).cpu()
        sizes = [
            SizeGain(points, pending, fitted.scatter)
            for points, pending, fitted in zip(terms, pendings, fits, strict=True)
            if self.name == "sur" and fitted.counts_scatter and fitted.scatter
        ]
        return best_of(*self._integrated(terms, pendings, sizes, allowed)).cpu()

    def _integrated(
        self,
        terms: list[ScoredPoints],
        pendings: list[Pending],
        sizes: list[SizeGain],
        allowed: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The candidates' indices and their scores by wco or sur, summed over the margins."""
        masses = [float(points.misclassified_mass) for points in terms]
        parts = [
            Integrated(self.name, points, pending, self.quadrature)
            for points, pending, mass in zip(terms, pendings, masses, strict=True)
            if mass >= _LEAST_MASS * max(masses)
        ]

        def score(at: Tensor, sample: int | None) -> Tensor:
            values = torch.stack([part(part.points[at], sample, at) for part in parts])
            if self.name == "wco" and len(parts) > 1:
                # A run settles a margin's row of C only as far as that margin decides the system.
                values *= torch.stack([part.points.weights[at] for part in parts])
                values /= torch.stack([points.weights[at] for points in terms]).sum(0)
            return sum((gain(at) for gain in sizes), values.sum(0))

        if self.exact:
            rows = _candidates(terms, allowed, 0.0)
            return rows, score(rows, None)
        x = terms[0].x
        most = max(_FEWEST_SCREENED, block_size(_SCREENING_WORK, x) // x.shape[1] ** 2)
        rows = _candidates(terms, allowed, _LEAST_SHARE, most)
        if self.name == "wco" and len(rows) > _WCO_CANDIDATES and _is_equally_weighted(terms):
            rows = rows[terms[0].misclassification[rows].topk(_WCO_CANDIDATES).indices]
        uncertain = max(len(part.points.uncertain) for part in parts)
        columns = min(uncertain, most, block_size(_LAST_SAMPLE[self.name], x))
        return rows, screen(score, rows, columns, block_size(_EXACT_PAIRS, x), _ROUNDS[self.name])

    def _pointwise(
        self, terms: list[ScoredPoints], pendings: list[Pending], allowed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The candidates' indices and their scores, each for the margin with the largest w τ."""
        # With unequal weights, a pointwise criterion would pick points of negligible probability.
        is_even = _is_equally_weighted(terms)
        rows = allowed.nonzero().squeeze(1) if is_even else _candidates(terms, allowed, 0.0)

        def score(at: Tensor) -> Tensor:
            log_density = -0.5 * (terms[0].x[at].square() - 1).sum(1)
            pairs = zip(terms, pendings, strict=True)
            values = [Pointwise(self.name, pending)(p[at], log_density) for p, pending in pairs]
            if len(terms) == 1:
                return values[0]
            masses = torch.stack([(p.weights * p.misclassification)[at] for p in terms])
            return torch.stack(values).gather(0, masses.argmax(0, keepdim=True))[0]

        return rows, torch.cat([score(at) for at in rows.split(block_size(2**16, rows))])


def _is_equally_weighted(terms: list[ScoredPoints]) -> bool:
    return len(terms) == 1 and bool(terms[0].weights.min() == terms[0].weights.max())


def _candidates(
    terms: list[ScoredPoints], allowed: Tensor, least: float, most: int | None = None
) -> Tensor:
    """The indices of the allowed points at which the sign of some margin is uncertain.

    Args:
        terms: The pool, once for each margin.
        allowed: A mask of the points that may be chosen.
        least: A candidate's τ or its w τ must be at least this share of the margin's largest.
        most: If given, each margin contributes only a subsample of at most this many points.

    Returns:
        Their indices or, if there is none, that of the least certain allowed point.
    """
    found = []
    for points in terms:
        index = points.subsample(most)[0]
        index = index[allowed[index]]
        if len(index):
            # A point with a large weight and a small τ can hold most of a rare event's variance.
            tau = points.misclassification[index]
            mass = tau * points.weights[index]
            index = index[(tau >= least * tau.max()) | (mass >= least * mass.max())]
        found.append(index)
    rows = found[0] if len(found) == 1 else torch.cat(found).unique()
    if len(rows):
        return rows
    return (terms[0].mean / terms[0].std).abs().masked_fill(~allowed, torch.inf).argmin().view(1)

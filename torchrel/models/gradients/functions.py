"""The runs as observations of smooth functions: of each margin, or of each piece of an envelope."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.cluster import hierarchy
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Kind
from torchrel.models.gp import TrainingData, spread
from torchrel.models.gp.warps import Warp

# Only the region near the limit state matters for Pf, so a run's weight halves at this distance
# from it, in standard normal space. The weight also falls once the run lies this much farther from
# the origin than a typical point, as a probe does.
_RELEVANT, _REMOTE = 2.0, 3.5
# A run this close to another, like the one that checks a gradient, nearly repeats that run.
REPEAT_DISTANCE = 0.15
# A run with less weight than this is not counted as an independent observation.
LEAST_WEIGHT = 1e-3
# The gradients' correlation falls to 1/e at this many times the runs' mean squared distance. Each
# also has the independent variance `_NUGGET` over its weight, so that remote runs count less.
_REACH, _NUGGET = 2.0, 0.02
# No gradient counts as more than this many times the upper quartile, so that none decides alone.
_LARGEST = 2.0
# g jumps if it changes this many times as fast as at either of two runs, and by this distance in
# standard normal space on top of that, which noise does not reach.
_JUMP_RATIO, _LEAST_JUMP = 2.5, 0.3
# The constant of a warp is sought on this grid of log((c − the least c) / the typical |g|), which
# runs from a very strong warp to nearly none.
_WARP_RANGE = (-9, 3, 97)
# Unit gradients that differ by less than this are alike, so a split between them is no clear one.
_ALIKE = 0.03


@dataclass(frozen=True)
class Functions:
    """What n runs say about m smooth functions, each in units of its own typical slope.

    Attributes:
        y, kinds: The values or bounds after the warp, n × m.
        gradients: n × m × d, in the coordinates of the fit. NaN marks an unknown entry.
        weights: How much each run matters to each function, from 0 to 1.
        units: The m typical slopes in standard normal space, by which the warped g was divided.
        warp: The warp, with a constant for each function.
    """

    y: Tensor
    kinds: Tensor
    gradients: Tensor
    weights: Tensor
    units: Tensor
    warp: Warp

    @cached_property
    def known(self) -> Tensor:
        """Which entries of the gradients are known."""
        return ~self.gradients.isnan()

    @cached_property
    def slopes(self) -> Tensor:
        """Each function's weighted mean gradient, m × d, with 0 for an entry that no run gave."""
        weights = self.known * self.weights.unsqueeze(2)
        return (weights * self.gradients.nan_to_num(0)).sum(0) / weights.sum(0).clamp(min=1e-300)

    @cached_property
    def residuals(self) -> Tensor:
        """The gradients less that mean, with 0 for an unknown entry."""
        return (self.gradients - self.slopes).nan_to_num(0)

    def independent_residuals(self, u: Tensor) -> Tensor:
        """Contrasts among each function's gradients at the runs `u`, as nearly independent rows.

        Runs that lie near one another, or in a line, have correlated gradients. Taken as
        independent, those would suggest that g is curved only in the directions that the runs span.
        """
        squares = torch.cdist(u, u).square()
        apart, rows = 1 - (squares / (-_REACH * squares.mean() - 1e-12)).exp(), [u[:0]]
        for k, used in enumerate((self.known.any(2) & (self.weights > LEAST_WEIGHT)).T):
            if used.sum() > 1:
                own = self.residuals[used, k]
                sizes = own.norm(dim=1, keepdim=True).clamp(min=1e-30)
                upper_quartile = sizes[sizes >= sizes.median()].median()
                own = own * (_LARGEST * upper_quartile / sizes).clamp(max=1)
                covariance = (_NUGGET / self.weights[used, k]).diag() - apart[used][:, used]
                covariance = covariance - covariance.mean(0)
                variances, contrasts = torch.linalg.eigh(covariance - covariance.mean(1, True))
                rows.append((contrasts[:, 1:] / variances[1:].sqrt()).T @ own)
        return torch.cat(rows)

    def planes(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The m intercepts of planes with the mean gradients, and the planes at the runs `z`."""
        tilts, weights = z @ self.slopes.T, self.weights * (self.kinds == Kind.VALUE) + 1e-12
        intercepts = (weights * (self.y - tilts)).sum(0) / weights.sum(0)
        return intercepts, intercepts + tilts

    def divided(self, z: Tensor, labels: Tensor, sign: int) -> "Functions":
        """Split one function into pieces, of which it is the least or the greatest.

        Args:
            z: The runs' points.
            labels: The piece that each run with a gradient lies on, and −1 for the others.
            sign: 1 for the least, and −1 for the greatest.

        Returns:
            A function for each piece. A run on one piece gives a bound for all the others.
        """
        own = labels.unsqueeze(1) == labels[labels >= 0].unique()
        gradients = self.gradients.masked_fill(~own.unsqueeze(2), math.nan)
        sizes = gradients.nan_to_num(0).norm(dim=2).masked_fill(~own, math.nan).nanmedian(0).values
        sizes = sizes / self.gradients.nan_to_num(0).norm(dim=2)[labels >= 0].median()
        beyond = Kind.ABOVE if sign > 0 else Kind.AT_MOST
        gives_bound = (self.kinds == Kind.VALUE) | (self.kinds == beyond)
        others = torch.where(gives_bound, beyond, Kind.MISSING)
        pieces = Functions(
            self.y / sizes, torch.where(own, self.kinds, others), gradients / sizes.unsqueeze(1),
            self.weights.expand_as(own), self.units * sizes, self.warp,
        )  # fmt: skip
        # A run without a gradient goes to the piece whose plane governs there.
        planes = sign * sizes * pieces.planes(z)[1]
        own |= (labels < 0).unsqueeze(1) & (planes == planes.amin(1, True))
        return replace(pieces, kinds=torch.where(own, self.kinds, others))


class GradientRuns:
    """The training data of one margin or many, with their gradients.

    Attributes:
        y, kinds: The values or bounds, and the `Kind` of each, n × m.
        gradients: Those in "normal" and in "physical" space.
        gaps: The distances between the runs, n × n, with infinity on the diagonal.
        is_repeat: A mask of the runs that nearly repeat an earlier one.
    """

    def __init__(self, training: TrainingData) -> None:
        observed, chain = training.observed, training.chain
        assert observed.gradients is not None and chain is not None
        self.u, self.chain, self.levels = training.u, chain, training.levels or (0.0, 0.0)
        self.y = training.y.view(len(self.u), -1)
        kinds, given = observed.kinds, observed.gradients
        kinds = torch.zeros_like(self.y, dtype=torch.int8) if kinds is None else kinds
        self.kinds = kinds.view_as(self.y)
        # A run on a floor or a ceiling has become a bound. Its gradient is not that of the margin.
        values = given.values.masked_fill(self.kinds[:, given.columns, None] != 0, math.nan)
        # The margins of a run share the directions of their slopes. So a derivative that one of
        # their gradients lacks is dropped from all.
        lacking = (values.isnan() & ~values.isnan().all(2, True)).any(1, True)
        values = values.masked_fill(lacking, math.nan)
        self.gradients = {
            "normal": replace(given, values=chain.to_normal(self.u, values)),
            "physical": replace(given, values=chain.to_features(values)),
        }
        self.gaps = torch.cdist(self.u, self.u).fill_diagonal_(math.inf)
        self.is_repeat = (self.gaps < REPEAT_DISTANCE).tril().any(1)

    @cached_property
    def with_gradient(self) -> Tensor:
        """The columns of the margins that have a gradient other than 0 at some run."""
        columns = self.gradients["normal"].columns
        return columns[self.steepness(columns).isfinite().any(0)]

    def points(self, space: str, u: Tensor) -> Tensor:
        """The coordinates of the points `u` in that space."""
        return u if space == "normal" else self.chain.features(u)

    def steepness(self, columns: Tensor, space: str = "normal") -> Tensor:
        """The length of each gradient of those margins, n × m, or NaN if it is unknown or 0."""
        lengths = self.gradients[space].of(columns).nan_to_num(0).norm(dim=2)
        return lengths.masked_fill(lengths == 0, math.nan)

    def jumps(self) -> bool:
        """Whether one margin changes between two runs by far more than its gradients allow."""
        y, steepness = self.y[:, 0], self.steepness(self.with_gradient)[:, 0]
        typical = steepness.nanmedian()
        steepness = steepness.clamp(min=typical)
        allowed = _JUMP_RATIO * steepness.maximum(steepness.unsqueeze(1)) * self.gaps
        return bool(((y - y.unsqueeze(1)).abs() > allowed + _LEAST_JUMP * typical).any())

    def distances(self, columns: Tensor) -> Tensor:
        """Each run's signed distance from each limit state, to first order, n × m."""
        y, steepness = self.y[:, columns], self.steepness(columns)
        typical = steepness.nanmedian(0).values
        typical = torch.where(typical.isnan(), spread(y.T), typical).clamp(min=1e-300)
        # Where g flattens out, its own slope would overstate the distance.
        return (y - y.clamp(*self.levels)) / steepness.fmax(typical)

    def functions(self, columns: Tensor, space: str, warp_name: str) -> Functions:
        """Those margins in that space, and after the warp of that name."""
        y, radii = self.y[:, columns], self.u.norm(dim=1, keepdim=True)
        remote = (radii - math.sqrt(self.u.shape[1]) - _REMOTE).clamp(min=0)
        weights = 1 / (1 + (self.distances(columns).square() + remote.square()) / _RELEVANT**2)
        weights = weights / weights.amax(0).clamp(min=1e-300)
        weights = weights.masked_fill(self.is_repeat.unsqueeze(1), 0).clamp(min=1e-4)
        warp = _fitted_warp(warp_name, y, self.steepness(columns, space), weights)
        warped, factors = warp(y), warp.log_slope(y).exp()
        units = (factors * self.steepness(columns)).nanmedian(0).values
        units = torch.where(units.isnan(), spread(warped.T), units).clamp(min=1e-200)
        gradients = self.gradients[space].of(columns) * (factors / units).unsqueeze(2)
        return Functions(warped / units, self.kinds[:, columns], gradients, weights, units, warp)

    @cached_property
    def _tree(self) -> tuple[Tensor, Tensor | None]:
        """The runs of one margin that have a gradient, and the clustering of their directions."""
        rows = self.steepness(self.gradients["physical"].columns)[:, 0].isfinite()
        directions = normalize(self.gradients["physical"].values[rows, 0].nan_to_num(0))
        return rows, hierarchy.linkage(directions.numpy(), "average") if rows.sum() > 2 else None

    def labels(self, count: int) -> Tensor:
        """Each run's cluster among up to `count` of similar gradients, or −1 if it has none."""
        rows, tree = self._tree
        found = 0 if tree is None else torch.from_numpy(hierarchy.fcluster(tree, count, "maxclust"))
        labels = torch.full_like(rows, -1, dtype=torch.int32)
        labels[rows] = found
        return labels

    def clearest_count(self, most: int) -> int:
        """The number of clusters, from 2 to `most`, that lie farthest apart for their size."""
        if (tree := self._tree[1]) is None:
            return 1
        heights = tree[::-1, 2][:most] + _ALIKE
        return 2 + int((heights[:-1] / heights[1:]).argmax())


def _fitted_warp(name: str, y: Tensor, steepness: Tensor, weights: Tensor) -> Warp:
    """The warp whose constants make each margin's gradients most nearly equal in size.

    Up to two gradients cannot determine a constant, which then is a typical |g| above its least.
    """
    if name == "none":
        return Warp(name, torch.ones_like(y[0]))
    least, typical = Warp.least_c(name, y.T), y.abs().median(0).values.clamp(min=1e-100)
    logs = torch.linspace(*_WARP_RANGE, dtype=y.dtype, device=y.device)
    trials = least + typical * logs.exp().view(-1, 1, 1)
    weights = weights * steepness.isfinite()
    enough, weights = (weights > 0).sum(0) > 2, weights / weights.sum(0).clamp(min=1e-300)
    sizes = Warp(name, trials).log_slope(y) + steepness.log().nan_to_num(0)
    costs = (weights * (sizes - (weights * sizes).sum(1, True)).square()).sum(1)
    return Warp(name, least + typical * (logs[costs.argmin(0)] * enough).exp())

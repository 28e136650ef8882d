"""Tells undeclared noise from fine detail of g, by a twin: a run right beside another.

While no two runs are close, a kernel with very short length scales explains noise as well as a
nugget does. Its variance then never falls, and a criterion has no reason to bring two runs close.
"""

import torch
from torch import Tensor

from torchrel.learning.cases import Knowledge
from torchrel.models.gp import Process

# The twin's distance in standard normal space, a twentieth of the shortest length scale.
_BESIDE = 2.5e-3
# A kernel may be fitting noise if the median leave-one-out variance is over `_UNEXPLAINED` of its
# prior variance. That is normal early on, so the runs must be `_GROWTH` times the initial design.
_UNEXPLAINED, _GROWTH = 0.3, 2


def twin_run(known: Knowledge) -> list[Tensor]:
    """Return a point (1 × d) beside a run if a surrogate may be interpolating noise, or nothing."""
    domain, u = known.fits.domain, known.data.u[known.data.succeeded]
    is_early = len(u) < _GROWTH * len(known.first)
    if known.noisy or is_early or not known.parts.stopping.calibrates:
        return []
    for fitted in (margin.fitted for margin in known.fits.margins):
        if fitted.noise or fitted.sign_only or not isinstance(process := fitted.posterior, Process):
            continue
        left_out_variances = process.solution_maps[1].square().sum(1).reciprocal()
        if left_out_variances.median() > _UNEXPLAINED:
            if torch.pdist(known.sources.told.u).min() < 2 * _BESIDE:  # One twin is enough.
                return []
            run = u[process.marginals(u)[0].abs().argmin()].unsqueeze(0)
            twin = domain.project(run - _BESIDE / u.shape[1] ** 0.5 * torch.where(run < 0, -1, 1))
            return [] if torch.equal(twin, run) else [twin]
    return []

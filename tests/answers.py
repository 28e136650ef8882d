"""A tail, a curve and a design with closed forms and no runs, for their plots and reports."""

from dataclasses import fields, replace

import numpy as np
from scipy.stats import norm

import torchrel as tr
from tests.analyses import PLANE, no_estimate
from torchrel.moments.estimate import Estimate
from torchrel.results.answer import Answer
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.building import with_record
from torchrel.results.curve import Curve
from torchrel.results.design import Design
from torchrel.results.surface import Extremum
from torchrel.results.tail import Tail


def _common(**record):
    empty = {each.name: getattr(no_estimate(), each.name) for each in fields(Answer)}
    return with_record(empty, **record) | {"status": "converged"}


def _estimate(beta):
    return Estimate(norm.sf(beta), (norm.sf(beta) / 1.045, norm.sf(beta) * 1.045))


def tail(side="upper"):
    """Of a standard normal response."""
    table = BetaCurve.through({beta: _estimate(beta) for beta in np.arange(1.0, 6)})
    return Tail(**_common(), inputs=PLANE, side=side, probabilities=(1e-2, 1e-5), _curve=table)


def curve():
    """β = t, from 2 to 8."""
    table = BetaCurve.through({at: _estimate(2 + 6 * at) for at in np.linspace(0, 1, 7)})
    ends = {t: tr.Inputs({"R": tr.Normal(mean=t, std=1), "c": 5}) for t in (2, 8)}
    table = replace(table, floor=1e-9)
    found = {"worst": (table.at(0), 2), "best": (table.at(1), 8)}
    extremes = {key: Extremum(e.pf, e.interval, {"$t_{$": t}) for key, (e, t) in found.items()}
    return Curve(**_common(ends=ends), **extremes, name="$t_{$", min_pf=1e-9, _curve=table)


class _Surrogates:
    result = no_estimate()

    def result_for(self, name):
        return self.result

    def survey(self, points):
        a, b, c = points.T
        return a + b + 9 * c, 3.5 - a, np.stack([a * b - 4, b - 1.5], 1)


def design():
    """The least a + b + 9c with ab ≥ 4, b ≥ 1.5 and a ≤ 3.5."""
    return Design(
        **_common(surrogates=_Surrogates()),
        parameters={"a": 2.0, "b": 2.0, "c": 1.0},
        cost=13.0,
        meets_target=True,
        components={"_area": _estimate(3.02), "$b$": _estimate(3.5)},
        targets={"_area": 3.0, "$b$": 3.0},
        governing=("_area",),
        inputs=PLANE,
        ranges=dict.fromkeys("abc", (1.0, 4.0)),
    )

"""The default stopping rule: an interval within ± rtol, and checks that it can be believed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.surrogates import Memory
from torchrel.moments.outlook import Outlook
from torchrel.study.estimate import Estimate, reliability_index
from torchrel.study.probes import Compass
from torchrel.study.verdict import Situation, Verdict

# Evaluations near the limit state that must leave the interval within rtol, once it is.
_CONFIRMATIONS = 2
_LEAST_PROBES, _MOST_PROBES, _PROBE_GAIN = 2, 10, 0.03
# Probes look for modes that would add this share to Pf.
_MISSED_SHARE = 0.1
# With no failure seen: where probes look, and how long the surrogate may see none either.
_FAR, _PATIENCE = 7.0, 8
_NEGLIGIBLE = 1e-15

# A standardised error counts at most this much, and less by this factor with each later one.
_LARGEST_ERROR, _FORGETTING = 6.0, 0.75


def widening(errors: list[float]) -> float:
    """The factor on a surrogate's deviations that its recent errors call for.

    Each error is that of a prediction made before the point was learnt, in its own deviations.
    """
    mean_square = 1.0
    for error in errors:
        mean_square += (1 - _FORGETTING) * (min(abs(error), _LARGEST_ERROR) ** 2 - mean_square)
    return max(math.sqrt(mean_square), 1.0)


@dataclass(frozen=True)
class IntervalStop:
    """Stop when the 95 % interval lies within ± `rtol` of Pf, and has earned belief.

    The surrogate predicts each new value before it learns it, and its deviations are widened by
    its recent errors. Then probes look for missed failure modes, and two more evaluations at the
    limit state must leave the interval as narrow.
    """

    def _sampling_cov(self, rtol: float) -> float:
        return rtol / 7

    def _judge(self, situation: Situation, memory: Memory, refined: bool) -> Verdict:
        """Until the pool is `refined`, its sampling error is taken as what it will then be."""
        outlook, rtol = situation.outlook, situation.rtol
        answered = min(situation.new, memory.get("probing", 0))
        state = {"probed": memory.get("probed", 0) + answered}
        if not situation.failing.any():
            barren = not (outlook.probability > 0.5).any() or outlook.pf < _NEGLIGIBLE
            state["barren"] = memory.get("barren", 0) + situation.new * barren
            hopeless = len(situation.u) > 50 + 3 * situation.draws.dim
            if state["barren"] >= _PATIENCE or outlook.pf < _NEGLIGIBLE or hopeless:
                probes = _probes(situation, _FAR, state["probed"], count_predicted=False)
                return _verdict("no_failure_found", state, probes)

        sampling = (self._sampling_cov(rtol) * outlook.pf) ** 2
        expected = Estimate.of(outlook.pf, situation.surrogate_variance + sampling)
        if not (situation.estimate if refined else expected).within(rtol):
            hampered = refined and outlook.sampling_cov > rtol / 2.2
            return Verdict("pool_too_small" if hampered else "running", state)

        # Confirmations that were won under another rtol do not count.
        held = memory.get("rtol") == rtol
        confirmed = memory["confirmed"] + situation.new - answered if held else 0
        state |= {"rtol": rtol, "confirmed": confirmed}
        distance = reliability_index(_MISSED_SHARE * outlook.pf)
        probes = _probes(situation, distance, state["probed"], count_predicted=True)
        if not situation.failing.any():
            probes = torch.cat([_witness(outlook), probes])
        return _verdict("converged" if confirmed >= _CONFIRMATIONS else "running", state, probes)


def _verdict(status: str, state: Memory, probes: Tensor) -> Verdict:
    if not len(probes):
        return Verdict(status, state)
    return Verdict("running", state | {"probing": len(probes)}, probes)


def _probes(situation: Situation, distance: float, done: int, count_predicted: bool) -> Tensor:
    compass, outlook = Compass.of(situation.draws), situation.outlook
    unseen = compass.reach(situation.u) < distance
    if count_predicted:
        # Where the surrogate already sees failure, a further mode would add little.
        points = distance * compass.directions
        there = Outlook.of(outlook.system, outlook.fields, points, torch.ones_like(points[:, 0]))
        unseen &= there.probability < 0.5
    return compass.plan(unseen, distance, _LEAST_PROBES - done, _MOST_PROBES - done, _PROBE_GAIN)


def _witness(outlook: Outlook) -> Tensor:
    """A likely point that should fail, since no Pf is claimed before a failure is seen."""
    sure = outlook.probability >= min(0.999, float(outlook.probability.max()))
    return outlook.u[outlook.u.norm(dim=1).masked_fill(~sure, torch.inf).argmin()].unsqueeze(0)

"""The default stopping rule: an interval within ± rtol, and checks that it can be believed."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrel.models.surrogates import Memory
from torchrel.study.audits import plan_audits, witness
from torchrel.study.estimate import interval_estimate, is_within, reliability_index
from torchrel.study.probes import (
    Compass,
    confirm_accidents,
    follow_stray_failures,
    likeliest_failure,
)
from torchrel.study.verdict import Situation, Verdict

# Evaluations, the audits among them, that must leave the interval within rtol once it is.
_CONFIRMATIONS = 3
_LEAST_PROBES, _MOST_PROBES, _PROBE_GAIN = 2, 7, 0.03
# Further probes that may go to failures which no known mode explains.
_MOST_LEADS = 30
# Probes look for modes that would add this share to Pf, and start when Pf is known this well.
_MISSED_SHARE, _ROUGHLY = 0.1, 0.3
# With no failure seen: where probes look, and how long the surrogate may see none either.
_FAR, _PATIENCE = 7.0, 8
_REMOTE, _NEGLIGIBLE = 1e-9, 1e-15
# A new point this close to a wanted one answers it, since it may come back rounded.
_ANSWERED = 0.2


@dataclass(frozen=True)
class IntervalStop:
    """Stop when the 95 % interval lies within ± `rtol` of Pf, and has earned belief.

    The surrogate predicts each new value before it learns it, and its deviations are widened by
    its recent errors. Probes look for missed failure modes. Then three more evaluations, two of
    them audits of the predicted limit state, must leave the interval as narrow.
    """

    _long_odds: ClassVar[float] = 0.02

    def _sampling_cov(self, rtol: float) -> float:
        return rtol / 7

    def _judge(self, situation: Situation, memory: Memory, refined: bool) -> Verdict:
        """Until the pool is `refined`, its sampling error is taken as what it will then be."""
        outlook, rtol = situation.outlook, situation.setting.rtol
        probes = _unanswered(situation, memory.get("probes", []))
        answered = len(memory.get("probes", [])) - len(probes)
        state: Memory = {"probed": memory.get("probed", 0) + answered}
        if not situation.failing.any():
            barren = outlook.pf < _REMOTE and not (outlook.probability > 0.5).any()
            state["barren"] = memory.get("barren", 0) + situation.new * barren
            if verdict := _search_for_failure(situation, state, probes):
                return verdict

        sampling = (self._sampling_cov(rtol) * outlook.pf) ** 2
        estimate = interval_estimate(outlook.pf, situation.surrogate_variance + sampling)
        if not len(probes) and is_within(estimate, max(_ROUGHLY, rtol)):
            probes = _plan_probes(situation, outlook.pf, state["probed"])
        if not is_within(situation.estimate if refined else estimate, rtol):
            hampered = refined and outlook.sampling_cov > rtol / 2.2
            return _verdict("pool_too_small" if hampered else "running", state, probes, probes[:0])

        # Confirmations that were won under another rtol do not count.
        if memory.get("rtol") == rtol:
            audits = _unanswered(situation, memory["audits"])
            confirmed, claimed = memory["confirmed"] + situation.new - answered, memory["claimed"]
        else:
            audits, confirmed, claimed = plan_audits(outlook, situation.u, situation.values), 0, 0.0
        if not (len(audits) or situation.failing.any()):
            audits = witness(outlook)
        # The checks vouch for the interval that they tested, not for a narrower one.
        claimed = max(claimed, situation.surrogate_variance / outlook.pf**2)
        state |= {"rtol": rtol, "confirmed": confirmed, "claimed": claimed}
        status = "converged" if confirmed >= _CONFIRMATIONS else "running"
        return _verdict(status, state, probes, audits)


def _search_for_failure(situation: Situation, state: Memory, probes: Tensor) -> Verdict | None:
    """For a study that has seen none. With None, the criterion has the next pick."""
    outlook, n = situation.outlook, len(situation.u)
    hopeless = n > 50 + 3 * situation.setting.draws.dim
    if state["barren"] >= _PATIENCE or outlook.pf < _NEGLIGIBLE or hopeless:
        probes = probes if len(probes) else _plan_probes(situation, None, state["probed"])
        return _verdict("no_failure_found", state, probes, probes[:0])
    # The criterion stays where the mass is, and could take long to meet a failure.
    due = n % 2 or situation.new > 1
    if due and not len(probes) and not (outlook.probability > 0.5).any():
        return Verdict("running", state, likeliest_failure(situation))
    return None


def _verdict(status: str, state: Memory, probes: Tensor, audits: Tensor) -> Verdict:
    wanted = torch.cat([probes, audits])
    state = state | {"probes": probes.tolist(), "audits": audits.tolist()}
    return Verdict("running" if len(wanted) else status, state, wanted, state.get("claimed", 0.0))


def _unanswered(situation: Situation, wanted: list[list[float]]) -> Tensor:
    points = situation.setting.draws.tensor(wanted).reshape(-1, situation.setting.draws.dim)
    if not (len(points) and situation.new):
        return points
    gaps = torch.cdist(situation.setting.as_told(points), situation.u[-situation.new :])
    return points[gaps.amin(1) > _ANSWERED]


def _plan_probes(situation: Situation, pf: float | None, done: int) -> Tensor:
    """For modes that would matter beside `pf`, or with None for any failure at all."""
    compass = Compass.of(situation.setting.draws)
    distance = _FAR if pf is None else reliability_index(_MISSED_SHARE * pf)
    unseen = compass.reach(situation.u) < distance
    # More probes for a g that has switched modes before, or has cost many calls anyway.
    shocked = any(distrust.shocked for distrust in situation.distrust)
    leads, most = situation.u[:0], max(_MOST_PROBES * (1 + shocked), len(situation.u) // 5)
    if pf is not None:
        # Where failure is both predicted and seen, a further mode would add little.
        seen = compass.reach(situation.u[situation.failing]) > 0.6 * distance
        unseen &= ~seen | (situation.outlook.probability_at(distance * compass.directions) < 0.5)
        strays = follow_stray_failures(situation, distance) if done < _MOST_LEADS + most else leads
        leads = torch.cat([strays, confirm_accidents(situation, distance)])
    probes = compass.plan(unseen, distance, _LEAST_PROBES - done, most - done, _PROBE_GAIN)
    return torch.cat([leads, probes])

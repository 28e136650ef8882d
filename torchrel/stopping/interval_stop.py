"""The default stopping rule: an interval within ± rtol, and checks that it can be believed."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrel.models.surrogates import Memory
from torchrel.moments.estimate import VANISHING, interval_estimate, is_within, reliability_index
from torchrel.moments.pool import Outlook
from torchrel.stopping.assessment import Situation, Verdict
from torchrel.stopping.audits import plan_audits, witness
from torchrel.stopping.probes import (
    Compass,
    confirm_accidents,
    follow_stray_failures,
    toward_failure,
)

# Evaluations, the audits among them, that must leave the interval within rtol once it is.
_CONFIRMATIONS = 3
# An interval that strays beyond rtol by less than this factor does not undo them.
_SLACK = 1.4
_LEAST_PROBES, _MOST_PROBES, _PROBE_GAIN = 2, 7, 0.03
# Further probes that may go to failures which no known mode explains.
_MOST_LEADS = 30
# Probes look for modes that would add this share to Pf, and start when Pf is known this well.
_MISSED_SHARE, _ROUGHLY = 0.1, 0.3
# With no failure seen: where probes look, and how long the surrogate may see none either.
# The least value must fall to this share of the last least one to count as progress.
_FAR, _PATIENCE, _PROGRESS = 7.0, 8, 0.8
_REMOTE, _NEGLIGIBLE = 1e-9, 1e-15
# A new point this close to a wanted one answers it, since it may come back rounded.
_ANSWERED = 0.2


@dataclass(frozen=True)
class IntervalStop:
    """Stop when the 95 % interval lies within ± `rtol` of Pf, and has earned belief.

    The surrogate predicts each new value before it learns it, and its deviations are widened by
    its recent errors. Probes look for missed failure modes. Then three more evaluations, two of
    them audits of the predicted limit state, must leave the interval nearly as narrow, and at
    last within `rtol`.
    """

    _long_odds: ClassVar[float] = 0.02
    # Uncertain points that stand for all in a step's Var[Pf]. A final estimate takes more.
    _sample: ClassVar[int] = 256

    def _sampling_cov(self, rtol: float) -> float:
        return rtol / 7

    def _judge(self, situation: Situation, memory: Memory, refined: bool) -> Verdict:
        """Until the pool is `refined`, its sampling error is taken as what it will then be."""
        outlook, rtol = situation.outlook, situation.setting.rtol
        probes = _unanswered(situation, memory.get("probes", []))
        answered = len(memory.get("probes", [])) - len(probes)
        state: Memory = {"probed": memory.get("probed", 0) + answered}
        if not situation.failing.any():
            state["barren"] = _barren_steps(situation, memory.get("barren", 0), answered)
            if verdict := _search_for_failure(situation, state, probes):
                return verdict
        elif _is_blind(outlook):
            state["blind"] = memory.get("blind", 0) + situation.new
            if state["blind"] > _PATIENCE and "blind" in memory:
                return Verdict("pool_too_small", state)
        if outlook.pf < VANISHING:
            return _verdict("running", state, probes)

        sampling = (self._sampling_cov(rtol) * outlook.pf) ** 2
        estimate = interval_estimate(outlook.pf, situation.surrogate_variance + sampling)
        if not len(probes) and is_within(estimate, max(_ROUGHLY, rtol)):
            probes = _plan_probes(situation, outlook.pf, state["probed"])
        # Confirmations that were won under another rtol do not count.
        held = memory.get("rtol") == rtol
        if not is_within(situation.estimate if refined else estimate, rtol):
            if held and is_within(estimate, _SLACK * rtol):
                state |= _checks(situation, memory, answered)
            hampered = refined and outlook.sampling_cov > rtol / 2.2
            return _verdict("pool_too_small" if hampered else "running", state, probes)

        if held:
            state |= _checks(situation, memory, answered)
        else:
            audits = plan_audits(outlook, situation.u, situation.values).tolist()
            state |= {"rtol": rtol, "audits": audits, "confirmed": 0, "claimed": 0.0}
        if not (state["audits"] or situation.failing.any()):
            state["audits"] = witness(outlook).tolist()
        # The checks vouch for the interval that they tested, not for a narrower one.
        state["claimed"] = max(state["claimed"], situation.surrogate_variance / outlook.pf**2)
        status = "converged" if state["confirmed"] >= _CONFIRMATIONS else "running"
        return _verdict(status, state, probes)


def _checks(situation: Situation, memory: Memory, answered: int) -> Memory:
    """The state of the confirmations, after the new points, of which `answered` were probes."""
    return {
        "rtol": memory["rtol"],
        "audits": _unanswered(situation, memory["audits"]).tolist(),
        "confirmed": memory["confirmed"] + situation.new - answered,
        "claimed": memory["claimed"],
    }


def _is_blind(outlook: Outlook) -> bool:
    """Whether the pool holds no failure to speak of, as when those seen lie beyond its reach."""
    empty = outlook.pf < _NEGLIGIBLE and not outlook.predicts_failure
    return empty or outlook.pf < VANISHING


def _barren_steps(situation: Situation, before: int, answered: int) -> int:
    """How many evaluations have now come no closer to a failure, with none in prospect."""
    outlook, new = situation.outlook, situation.new
    if situation.values is not None and new:
        values = situation.values.nan_to_num(nan=torch.inf)
        if values[-new:].min() < _PROGRESS * values[:-new].min():
            return 0
    remote = outlook.pf < _REMOTE and not outlook.predicts_failure
    return before + (new - answered) * remote


def _search_for_failure(situation: Situation, state: Memory, probes: Tensor) -> Verdict | None:
    """For a study that has seen none. With None, the criterion has the next pick."""
    outlook, n = situation.outlook, len(situation.u)
    if state["barren"] >= _PATIENCE or n > 50 + 3 * situation.setting.draws.dim:
        probes = probes if len(probes) else _plan_probes(situation, None, state["probed"])
        return _verdict("no_failure_found", state, probes)
    if outlook.predicts_failure and outlook.pf > _NEGLIGIBLE:
        return None
    # The criterion stays where the mass is, and could take long to meet a failure.
    likeliest, lowest = toward_failure(situation).split(1)
    turns = [likeliest, lowest, likeliest[:0] if outlook.pf > _REMOTE else lowest]
    wanted = torch.cat(turns[:2]) if situation.new > 1 else turns[n % 3]
    return Verdict("running", state, wanted)


def _verdict(status: str, state: Memory, probes: Tensor) -> Verdict:
    """The status holds only once no probe or audit is left to make."""
    audits = probes.new_tensor(state.get("audits", [])).reshape(-1, probes.shape[1])
    wanted, state = torch.cat([probes, audits]), state | {"probes": probes.tolist()}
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
        # A bound that grew with the calls would never be reached in large batches.
        follows = done < _MOST_LEADS + min(most, _MOST_LEADS)
        strays = follow_stray_failures(situation, distance) if follows else leads
        leads = torch.cat([strays, confirm_accidents(situation, distance)])
    probes = compass.plan(unseen, distance, _LEAST_PROBES - done, most - done, _PROBE_GAIN)
    return torch.cat([leads, probes])

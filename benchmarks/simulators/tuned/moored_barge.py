"""A barge on four catenary chains in a storm from any heading, with MoorPy's line solver.

Wind, current and wave drift push the barge to a mean offset, and the waves move it further along
their heading. The mooring fails if any chain's tension reaches its strength. Units are kN, m and s.
"""

import numpy as np

import torchrel as tr
from benchmarks.simulators.simulator import NotConverged, Simulator, gather, numbered, with_headings

DEPTH, LENGTH, ANCHOR_DISTANCE = 60.0, 520.0, 505.0
AXIAL_STIFFNESS, WEIGHT = 3.5e5, 0.75
BEARINGS = np.radians([50, 130, 230, 310])
ANCHORS = ANCHOR_DISTANCE * np.column_stack([np.cos(BEARINGS), np.sin(BEARINGS)])
# The force of a unit wind speed, current or wave height, from ahead and from abeam.
WIND, CURRENT, DRIFT = np.array([[0.22, 0.45], [35.0, 130.0], [5.0, 11.0]])


def chains(position: np.ndarray, depth: float, lengths: np.ndarray):
    """The force of the chains on the barge, their stiffness matrix, and the tension of each."""
    from moorpy.Catenary import catenary

    force, stiffness, tensions = np.zeros(2), np.zeros((2, 2)), []
    for anchor, length in zip(ANCHORS, lengths, strict=True):
        span = np.hypot(*(anchor - position))
        towards = (anchor - position) / span
        *_, info = catenary(span, depth, length, AXIAL_STIFFNESS, WEIGHT, Tol=1e-4)
        along = np.outer(towards, towards)
        force += info["HF"] * towards
        stiffness += info["stiffnessB"][0, 0] * along + info["HF"] / span * (np.eye(2) - along)
        tensions.append(np.hypot(info["HF"], info["VF"]))
    return force, stiffness, np.array(tensions)


def unit(degrees: float) -> np.ndarray:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def g(heading, wind, sea_state, current, veer, drag, motion, tide, **lines):
    depth, lengths = DEPTH + tide, LENGTH + gather("slack", lines)
    waves = sea_state * 0.16 * wind
    load = (drag * WIND * wind**2 + DRIFT * waves**2) * unit(heading)
    load += drag * CURRENT * current**2 * unit(heading + veer)
    position = 6 * unit(heading)
    for _ in range(50):
        force, stiffness, _ = chains(position, depth, lengths)
        step = np.linalg.solve(stiffness, force + load)
        # A chain stiffens so fast that a full Newton step would overshoot far.
        position += step * min(1, 4 / np.hypot(*step))
        if np.hypot(*step) < 0.05:
            *_, tensions = chains(position + motion * waves * unit(heading), depth, lengths)
            return gather("strength", lines) - tensions
    raise NotConverged("The barge found no equilibrium.")


SIMULATOR = Simulator(
    name="moored_barge",
    field="Offshore engineering",
    solver="MoorPy",
    behaviour="Four margins, and a heading around the full circle",
    g=g,
    inputs=with_headings(
        {
            "heading": tr.Uniform(lower=0, upper=360),
            "wind": tr.Gumbel(mean=22, cov=0.13),
            "sea_state": tr.LogNormal(mean=1, cov=0.12),
            "current": tr.Weibull(mean=0.7, cov=0.35),
            "veer": tr.Normal(mean=0, std=25),
            "drag": tr.LogNormal(mean=1, cov=0.1),
            "motion": tr.LogNormal(mean=0.55, cov=0.15),
            "tide": tr.Normal(mean=0, std=1),
            **numbered("slack", 4, tr.Normal(mean=0, std=0.8)),
            **numbered("strength", 4, tr.LogNormal(mean=2500, cov=0.08)),
        },
        "heading",
    ),
    options={"system": "series"},
)

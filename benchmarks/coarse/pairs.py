"""Models with a coarse model each: real solvers on two meshes or time steps, and formulas.

`python -m benchmarks.coarse.references` computes the references that are given here as numbers.
docs/benchmarks.md says how each coarse model differs.
"""

import math
import runpy
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrel as tr
from benchmarks.simulators.simulator import NotConverged, numbered, opensees
from torchrel import problems

EXAMPLES = Path(__file__).parents[2] / "examples"
COST = 0.02
VECTORIZED = {"vectorized": True}


@dataclass(frozen=True)
class Pair:
    """A model `g` whose failure probability is `pf`, and its `coarse` model.

    Attributes:
        options: The keywords of `analyze` that both need.
    """

    g: Callable[..., Any]
    inputs: tr.Inputs
    pf: float
    coarse: Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=VECTORIZED.copy)
    cost: float = COST


def _of_problem(name: str, coarse: Callable[[Tensor], Tensor]) -> Pair:
    problem = problems.get(name)
    return Pair(problem.g, problem.inputs, problem.pf, coarse)


def _example(path: str) -> dict[str, Any]:
    return runpy.run_path(str(EXAMPLES / path))


def multimodal() -> Pair:
    def g(x: Tensor) -> Tensor:
        x1, x2 = x.T
        return 2 + torch.sin(2.5 * x1) - (x1**2 + 4) * (x2 - 1) / 20

    def coarse(x: Tensor) -> Tensor:
        return g(x) - torch.sin(5 * (x[:, 0] + x[:, 1] / 2) / 22 + 1.25)

    inputs = tr.Inputs({"x1": tr.Normal(mean=1.5, std=1), "x2": tr.Normal(mean=2.5, std=1)})
    return Pair(g, inputs, 3.132e-2, coarse, cost=0.01)


def hook() -> Pair:
    model, pf = _example("scikit_fem/hook.py"), _example("scikit_fem/reference.py")
    g, options = model["margins"], {"system": "series"}
    coarse = partial(g, elements=(5, 2))
    return Pair(g, model["inputs"], pf["failure_probability"](), coarse, options)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def footbridge() -> Pair:
    model, pf = _example("calculix/footbridge.py"), _example("calculix/reference.py")
    fine, folder = EXAMPLES / "calculix" / "beam.inp", Path(_scratch().name)
    deck = fine.read_text(encoding="ascii")
    elements = deck[deck.index("*ELEMENT") : deck.index("*NSET")]
    linear = "*ELEMENT, TYPE=B31, ELSET=BEAM\n1, 1, 9\n2, 9, 17\n"
    (coarse := folder / "beam.inp").write_text(deck.replace(elements, linear), encoding="ascii")
    g, cheaper = (
        tr.ExternalSolver(
            ["ccx", "-i", "beam"],
            model["margin"],
            templates=[template],
            env={"OMP_NUM_THREADS": "1"},
            directory=folder / "runs",
        )
        for template in (fine, coarse)
    )
    return Pair(g, model["inputs"], pf["failure_probability"](), cheaper, {})


def _pier_drift(velocity, period, mass, strength, damping, step):
    """The margin of a yielding bridge pier to a drift of 0.2 m under a velocity pulse: t, kN, m."""
    ops, stiffness, steps = opensees(), 16e3, round(4.8 / step)
    phase = 2 * np.pi * step * np.arange(steps + 1) / period - 2 * np.pi
    ground = velocity * (1 + np.cos(np.minimum(phase / 2, np.pi))) / 2 * np.cos(phase)
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    ops.node(1, 0.0, "-mass", mass)
    ops.uniaxialMaterial("Steel02", 1, strength, stiffness, 0.05, 18.0, 0.925, 0.15)
    ops.element("zeroLength", 1, 0, 1, "-mat", 1, "-dir", 1)
    ops.rayleigh(2 * damping * math.sqrt(stiffness / mass), 0.0, 0.0, 0.0)
    ops.timeSeries("Path", 1, "-dt", step, "-values", *np.gradient(ground, step))
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-8, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    peak = 0.0
    for _ in range(steps):
        if ops.analyze(1, step):
            raise NotConverged("OpenSees found no equilibrium.")
        peak = max(peak, abs(ops.nodeDisp(1, 1)))
    return 0.2 - peak


def pier() -> Pair:
    inputs = tr.Inputs(
        {
            "velocity": tr.LogNormal(mean=0.25, cov=0.4),
            "period": tr.LogNormal(mean=1.2, cov=0.25),
            "mass": 400.0,
            "strength": tr.LogNormal(mean=900, cov=0.12),
            "damping": 0.04,
        }
    )
    g, coarse = (partial(_pier_drift, step=step) for step in (0.005, 0.04))
    return Pair(g, inputs, 5.725e-3, coarse, {})


def truss() -> Pair:
    def as_beam(x: Tensor) -> Tensor:
        at = torch.arange(2.0, 24, 4, dtype=x.dtype)
        at = at.minimum(24 - at)
        return 0.12 - x[:, 4:] @ (at * (3 * 24**2 - 4 * at**2) / 48) / (2 * x[:, 0] * x[:, 1])

    return _of_problem("truss", as_beam)


def mechanisms() -> Pair:
    g = problems.get("mechanisms").g
    shifts = [0.93, 0.93, 0.96, 0.96, 1.05, 1.05, 1.02, 1.02]
    return _of_problem("mechanisms", lambda x: g(x * x.new_tensor(shifts)))


def four_branch_6() -> Pair:
    g = problems.get("four_branch_6").g
    return _of_problem(
        "four_branch_6",
        lambda u: 0.9 * g(u) - 0.3 + 0.25 * torch.sin(u[:, 0] / 2) + 0.01 * u[:, 1] ** 2,
    )


def hidden_mode() -> Pair:
    return _of_problem("hidden_mode", lambda u: 3.6 - u[:, 0])


def hidden_10() -> Pair:
    def first_mode(u: Tensor) -> Tensor:
        return 3.4 - u[:, :3].sum(1) / math.sqrt(3)

    return _of_problem("hidden_10", first_mode)


def _buckling(x: Tensor, cells: int) -> Tensor:
    """A pinned column of six segments: its buckling load by finite differences, less its load."""
    nodes = torch.arange(1, cells, dtype=x.dtype)
    below, above = (((nodes + side) * 6 / cells).long() for side in (-0.5, 0.5))
    flexibility = (x[:, 1:].pow(-3)[:, below] + x[:, 1:].pow(-3)[:, above]) / 2
    # Inverse iteration on w″ = −P w / EI, with the Green's function of the second difference.
    green = nodes.minimum(nodes[:, None]) * (cells - nodes.maximum(nodes[:, None])) / cells**3
    shape = torch.sin(math.pi * nodes / cells).expand_as(flexibility)
    for _ in range(12):
        shape = (shape / shape.norm(dim=1, keepdim=True) * flexibility) @ green
    return 1 / shape.norm(dim=1) - x[:, 0]


def column() -> Pair:
    depths = numbered("depth", 6, tr.LogNormal(mean=1, cov=0.12))
    inputs = tr.Inputs({"load": tr.Gumbel(mean=3.6, cov=0.15), **depths})
    g, coarse = (partial(_buckling, cells=cells) for cells in (48, 6))
    return Pair(g, inputs, 1.407e-4, coarse)


def _freeboard(x: Tensor, steps: int) -> Tensor:
    """A reservoir under a flood of two peaks: the dam's crest less the highest level, in m."""
    first, second, lag, duration, level, weir = x.T
    step, highest = 48 / steps, level
    for k in range(steps):  # Euler's method over 48 hours.
        time = (k + 0.5) * step
        inflow = first * torch.exp(-(((time - 10) / duration) ** 2))
        inflow = inflow + second * torch.exp(-(((time - 10 - lag) / duration) ** 2))
        outflow = 30 * weir * level.clamp(min=0) ** 1.5
        level = level + step * (inflow - outflow) / (500 * (1 + 0.1 * level))
        highest = highest.maximum(level)
    return 3.0 - highest


def reservoir() -> Pair:
    inputs = tr.Inputs(
        {
            "first": tr.Gumbel(mean=110, cov=0.3),
            "second": tr.Gumbel(mean=90, cov=0.35),
            "lag": tr.Uniform(lower=8, upper=24),
            "duration": tr.LogNormal(mean=4, cov=0.2),
            "level": tr.Normal(mean=-0.3, std=0.3),
            "weir": tr.LogNormal(mean=2, cov=0.1),
        }
    )
    g, coarse = (partial(_freeboard, steps=steps) for steps in (480, 24))
    return Pair(g, inputs, 1.353e-6, coarse)


SIMULATORS, FORMULAS = (hook, footbridge, pier), (truss, mechanisms, four_branch_6)
# These were written before the method was tuned, and first run afterwards.
UNSEEN = (column, reservoir)
PAIRS = {
    make.__name__: cache(make)
    for make in (multimodal, hidden_mode, hidden_10, *SIMULATORS, *FORMULAS, *UNSEEN)
}

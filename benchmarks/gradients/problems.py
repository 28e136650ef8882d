"""Differentiable problems in many inputs, and four that were kept out of tuning.

`python -m benchmarks.gradients.problems` computes the references that have no formula, to ± 1 %.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

import torchrel as tr
from torchrel import problems
from torchrel.problems import Problem


def ridge(u: Tensor) -> Tensor:
    """A plane in all inputs, with a narrow valley along it."""
    return 4 + 1.25 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(1) / math.sqrt(u.shape[1])


def cantilever(stiffness: Tensor) -> Tensor:
    """A limit minus the tip deflection under a tip load, relative to that at the mean stiffness."""
    ends = torch.linspace(
        1, 0, stiffness.shape[1] + 1, dtype=stiffness.dtype, device=stiffness.device
    )
    return 1.195 - (-(ends**3).diff() / stiffness).sum(1)


@cache
def _rough_field() -> tr.Inputs:
    marginal = tr.LogNormal(mean=1, std=0.1)
    return tr.Inputs(
        {"a": tr.RandomField(np.linspace(0, 1, 512), marginal, length=0.01, terms=512)}
    )


def rough_bar(x: Tensor) -> Tensor:
    """A limit minus the stretch of a hanging bar, whose stiffness is random at all 512 points."""
    a = torch.as_tensor(_rough_field().arguments(x)["a"], device=x.device)
    return 0.535 - (torch.linspace(1, 0, 512, dtype=x.dtype, device=x.device) / a).mean(1)


def cooling_fin(x: Tensor) -> Tensor:
    """A limit minus the root temperature of a fin of 30 cells, by a linear solve."""
    heat, film, conductivity = x[:, 0], x[:, 1], 12 * x[:, 2:] * 30
    inner = torch.nn.functional.pad(conductivity[:, 1:], (1, 1))
    matrix = torch.diag_embed(inner[:, :-1] + inner[:, 1:] + film[:, None] / 30)
    matrix = matrix - sum(torch.diag_embed(conductivity[:, 1:], k) for k in (-1, 1))
    rise = torch.linalg.solve(matrix, torch.eye(30, dtype=x.dtype, device=x.device)[:, :1])[:, 0, 0]
    return 140 - heat * (rise + 1 / conductivity[:, 0])


def shear_frame(x: Tensor) -> Tensor:
    """The lowest frequency of a frame of eight storeys, less that of a machine on it."""
    stiffness, root = x[:, :8], x[:, 8:16].rsqrt()
    above = torch.nn.functional.pad(stiffness[:, 1:], (0, 1))
    matrix = torch.diag_embed(stiffness + above)
    matrix = matrix - sum(torch.diag_embed(stiffness[:, 1:], k) for k in (-1, 1))
    lowest = torch.linalg.eigvalsh(root[:, :, None] * matrix * root[:, None])[:, 0]
    return lowest.sqrt() / (2 * math.pi) - x[:, 16]


def schedule(durations: Tensor) -> Tensor:
    """A deadline minus the longest path through a project of 12 tasks."""
    a, b, c, d, e, f, g, h, i, j, k, last = durations.T
    first, second = torch.maximum(a + b, c + d), torch.maximum(c + e, f)
    return 58 - last - torch.maximum(first + g + h, torch.maximum(second + i + j, second + k))


def cable_stays(x: Tensor) -> Tensor:
    """1 − utilisation in 12 elastic stays under a rigid deck, with a load at a random place."""
    area, load, place, strength = x[:, :12], *x[:, 12:, None].unbind(1)
    at = torch.linspace(-1, 1, 12, dtype=x.dtype, device=x.device)
    arm = at - (area * at).sum(1, True) / area.sum(1, True)
    lever = place + arm[:, :1] - at[0]
    stress = load * (1 / area.sum(1, True) + lever * arm / (area * arm**2).sum(1, True))
    return 1 - stress / strength


def _alike(count: int, name: str, variable: object) -> dict[str, object]:
    return {f"{name}{k + 1}": variable for k in range(count)}


def _fin() -> tr.Inputs:
    cells = _alike(30, "k", tr.LogNormal(mean=1, cov=0.35))
    return tr.Inputs(
        {"heat": tr.Gumbel(mean=1000, cov=0.1), "film": tr.Weibull(mean=20, cov=0.12)} | cells
    )


def _frame() -> tr.Inputs:
    storeys = _alike(8, "k", tr.LogNormal(mean=4000, cov=0.2)) | _alike(
        8, "m", tr.Gamma(mean=1, cov=0.15)
    )
    pairs = {(f"k{k}", f"k{k + 1}"): 0.3 for k in range(1, 8)}
    return tr.Inputs(storeys | {"machine": tr.Normal(mean=1.4, std=0.06)}, pairs)


def _tasks() -> tr.Inputs:
    means = (8, 7, 6, 9, 7, 12, 9, 8, 10, 8, 15, 5)
    return tr.Inputs({f"t{k + 1}": tr.Gamma(mean=mean, cov=0.25) for k, mean in enumerate(means)})


def _stays() -> tr.Inputs:
    return tr.Inputs(
        _alike(12, "A", tr.LogNormal(mean=1, cov=0.15))
        | {
            "load": tr.Gumbel(mean=6, cov=0.15),
            "place": tr.Normal(mean=0.03, std=0.15),
            "strength": tr.LogNormal(mean=1.6, cov=0.08),
        }
    )


_Entry = tuple[Callable[[Tensor], Tensor], Callable[[], tr.Inputs], float]
LARGE: dict[str, _Entry] = {
    **{
        f"ridge_{d}": (ridge, partial(tr.Inputs.standard_normal, d), 6.621e-6)
        for d in (10, 100, 1000)
    },
    "torch_cantilever": (
        cantilever,
        lambda: tr.Inputs(_alike(200, "E", tr.LogNormal(mean=1, cov=0.28))),
        6.252e-5,
    ),
    "rough_bar_512": (rough_bar, _rough_field, 1.868e-4),
}
UNSEEN: dict[str, _Entry] = {
    "cooling_fin_32": (cooling_fin, _fin, 8.167e-4),
    "shear_frame_17": (shear_frame, _frame, 1.318e-4),
    "schedule_12": (schedule, _tasks, 4.956e-5),
    "cable_stays_15": (cable_stays, _stays, 4.222e-4),
}


@cache
def problem_of(name: str) -> Problem:
    if name not in LARGE | UNSEEN:
        return problems.get(name)
    g, inputs, pf = (LARGE | UNSEEN)[name]
    return Problem(name, g, inputs(), pf, "series" if g is cable_stays else None)


def main() -> None:
    for name in ("torch_cantilever", "rough_bar_512", *UNSEEN):
        case = problem_of(name)
        found = tr.simulate(
            case.g, case.inputs, rtol=0.01, vectorized=True, system=case.system, seed=0
        )
        print(name, f"{found.pf:.4g}", found.interval)


if __name__ == "__main__":
    main()

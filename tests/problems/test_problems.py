import dataclasses

import numpy as np
import pytest
import torch

from torchrel import problems

ALL_NAMES = problems.names() + problems.names("system")


def sample(problem, n):
    u = np.random.default_rng(0).standard_normal((n, problem.inputs.dim))
    return problem.inputs.to_physical(torch.from_numpy(2 * u))


def test_names_without_a_group_are_every_problem_with_one_margin():
    groups = [problems.names(group) for group in ("standard", "extra", "held_out")]
    assert [len(group) for group in groups] == [16, 7, 7]
    assert problems.names() == [name for group in groups for name in group]
    assert len(set(ALL_NAMES)) == len(ALL_NAMES)
    assert [name for name in ALL_NAMES if problems.get(name).system] == problems.names("system")


def test_an_unknown_name_or_group_is_refused_with_the_choices():
    with pytest.raises(ValueError, match=r"'trus'.*truss.*corner_system"):
        problems.get("trus")
    with pytest.raises(ValueError, match=r"'hard'.*standard, extra, held_out, system"):
        problems.names("hard")


def test_a_problem_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        problems.get("jump").pf = 0.5


@pytest.mark.parametrize("name", ALL_NAMES)
def test_g_gives_each_point_finite_margins_on_the_points_device(name):
    problem = problems.get(name)
    x = sample(problem, 50)
    with torch.device("meta"):
        y = problem.g(x)
    assert (len(y), y.ndim) == (50, 2 if problem.system else 1)
    assert (y.dtype, y.device) == (torch.float64, x.device)
    assert y.isfinite().all()
    torch.testing.assert_close(problem.g(x[7:8]), y[7:8])


@pytest.mark.parametrize(
    ("name", "system", "components", "combine"),
    [("four_branch_6", "series", 4, torch.amin), ("corner", "parallel", 2, torch.amax)],
)
def test_a_systems_margins_combine_to_its_single_margin_twin(name, system, components, combine):
    single, split = problems.get(name), problems.get(f"{name}_system")
    x = sample(single, 50)
    assert (split.system, split.pf, split.g(x).shape) == (system, single.pf, (50, components))
    assert torch.equal(combine(split.g(x), -1), single.g(x))


def truss_deflection(e1, a1, e2, a2, *loads):
    # Nodes zigzag from left to right: even ones at the bottom, odd ones on top.
    nodes = np.array([(2.0 * i, 2.0 * (i % 2)) for i in range(13)])
    bars = [(i, i + 2, e1 * a1) for i in range(11)] + [(i, i + 1, e2 * a2) for i in range(12)]
    stiffness = np.zeros((26, 26))
    for start, end, rigidity in bars:
        span = nodes[end] - nodes[start]
        stretch = np.zeros((13, 2))
        stretch[start], stretch[end] = -span, span
        stiffness += rigidity / np.linalg.norm(span) ** 3 * np.outer(stretch, stretch)
    force, displacement = np.zeros(26), np.zeros(26)
    force[3::4] = -np.array(loads)
    free = np.setdiff1d(range(26), [0, 1, 25])
    displacement[free] = np.linalg.solve(stiffness[np.ix_(free, free)], force[free])
    return -displacement[13]


def test_the_truss_agrees_with_a_stiffness_matrix_solve():
    truss = problems.get("truss")
    x = sample(truss, 10)
    expected = [0.12 - truss_deflection(*point) for point in x.tolist()]
    assert truss.g(x).tolist() == pytest.approx(expected, abs=1e-12)

import dataclasses

import pytest
import torch

from tests.problems.oracles import ALL_NAMES, sample, solve_truss
from torchrel import problems


def test_names_without_a_group_are_those_of_the_first_three_groups():
    groups = [problems.names(group) for group in ("standard", "extra", "held_out")]
    assert [len(group) for group in groups] == [16, 7, 7]
    assert problems.names() == [name for group in groups for name in group]
    assert len(set(ALL_NAMES)) == len(ALL_NAMES)
    assert not any(problems.get(name).system for name in problems.names())
    assert problems.names("system") == ["four_branch_6_system", "corner_system"]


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


def test_the_truss_agrees_with_a_stiffness_matrix_solve():
    truss = problems.get("truss")
    x = sample(truss, 10)
    expected = [0.12 - solve_truss(*point)[0] for point in x.tolist()]
    assert truss.g(x).tolist() == pytest.approx(expected, abs=1e-12)

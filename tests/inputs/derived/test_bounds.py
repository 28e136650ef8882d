import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchrel.inputs import Inputs, LogNormal, Normal, Uniform
from torchrel.inputs.derived.bounds import Bounds

LIMITS = {
    "wind": (15, 40),
    "wave": (-math.inf, 6),
    "R": (260, math.inf),
    "period": (5.5, 8),
    "cars": (1, 5),
    "measured": (0, 9),
    "E": (20, 45),
}


def normals(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def is_outside(inputs, limits, u):
    values = inputs.arguments(inputs.to_physical(u))
    beyond = [(values[n] < low) | (values[n] > high) for n, (low, high) in limits.items()]
    return np.column_stack(beyond).any(1)


@pytest.mark.parametrize("names", [*([name] for name in LIMITS), list(LIMITS)])
def test_points_outside_are_found_and_moved_in_and_no_others(every_kind, names):
    limits = {name: LIMITS[name] for name in names}
    bounds, u = Bounds(every_kind, limits), 2 * normals(1000, every_kind.dim)
    outside, moved = bounds.outside(u), bounds.project(u)
    assert outside.tolist() == is_outside(every_kind, limits, u).tolist() and outside.any()
    assert not is_outside(every_kind, limits, moved).any() and not bounds.outside(moved).any()
    assert torch.equal(moved[~outside], u[~outside])


@pytest.mark.parametrize("name", LIMITS)
def test_the_probability_outside_is_that_of_a_sample(every_kind, name):
    limits = {name: LIMITS[name]}
    share = is_outside(every_kind, limits, normals(20_000, every_kind.dim)).mean()
    assert Bounds(every_kind, limits).probability == pytest.approx(share, rel=0.1)


def test_independent_inputs_are_clamped_and_have_the_exact_probability():
    inputs = Inputs({"t": Normal(mean=8, std=1), "c": 1, "s": LogNormal(mean=1, cov=0.1)})
    bounds = Bounds(inputs, {"t": (0, math.inf), "s": (0, math.inf), "c": (0, 2)})
    assert bounds.probability == pytest.approx(stats.norm.sf(8), rel=1e-9, abs=0)
    u = torch.tensor([[-9.0, -30], [1, 2]], dtype=torch.float64, requires_grad=True)
    moved = bounds.project(u)
    assert moved.flatten().tolist() == pytest.approx([-8, -30, 1, 2])
    assert torch.autograd.grad(moved.sum(), u)[0].tolist() == [[0, 1], [1, 1]]


def test_a_device_gives_the_same_points(every_kind, cuda):
    u = 2 * normals(50, every_kind.dim)
    bounds = Bounds(every_kind, LIMITS)
    torch.testing.assert_close(bounds.project(u.cuda()).cpu(), bounds.project(u))


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"a": (2, 3)}, "'a' cannot lie within"),
        ({"n": (0.2, 0.8)}, "'n' cannot lie within"),
        ({"b": (0.5, 9)}, "no value of 'b' lies within its bounds.*bound a too"),
    ],
)
def test_bounds_that_cannot_be_met_are_refused(limits, message):
    variables = {"a": Uniform(lower=0.1, upper=1), "b": Uniform(lower=0, upper=lambda a: a)}
    with pytest.raises(ValueError, match=message):
        Bounds(Inputs(variables | {"n": stats.poisson(1)}), limits)

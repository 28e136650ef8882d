import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions

from torchrel.inputs import Beta, Discrete, Gumbel, Inputs, LogNormal, Normal, Uniform
from torchrel.inputs.derived.perturb import moments, motions
from torchrel.inputs.joint.inputs import joint_of

U = torch.tensor([[-2.0, 1.0], [0.3, -0.4], [2.5, 1.5]], dtype=torch.float64)


def integrated_moments(variable):
    z = np.linspace(-10, 10, 801)
    x, weights = Inputs({"x": variable}).to_physical(z[:, None])[:, 0], special.softmax(-z * z / 2)
    mean = weights @ x.numpy()
    return mean, np.sqrt(weights @ (x.numpy() - mean) ** 2)


def test_the_moments_are_those_of_the_map(mixed):
    for name in mixed.random_names:
        expected = integrated_moments(mixed.variables[name])
        assert moments(mixed, name) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rho", [0, 0.5])
@pytest.mark.parametrize(
    "make",
    [
        lambda mean, std: LogNormal(mean=mean, std=std),
        lambda mean, std: Uniform(mean=mean, std=std),
        lambda mean, std: Beta(mean=mean, std=std, lower=1, upper=9),
        lambda mean, std: stats.gamma(4, loc=mean - 2 * std, scale=std / 2),
    ],
    ids=["keeps its family", "moves its bounds", "keeps its bounds", "is shifted and stretched"],
)
def test_a_motion_is_the_change_of_the_points_under_inputs_with_another_moment(make, rho):
    def declare(mean, std):
        return Inputs({"a": make(mean, std), "b": Gumbel(mean=1, std=1)}, {("a", "b"): rho})

    inputs, step = declare(4, 1), 1e-5
    scores = joint_of(inputs).dependence.scores
    found = motions(inputs, "a", U, scores(U))
    for motion, change in zip(found, step * np.eye(2), strict=True):
        before, after = (declare(*([4, 1] + sign * change)).to_physical(U) for sign in (-1, 1))
        expected = (scores(inputs.to_normal(after)) - scores(inputs.to_normal(before))) / (2 * step)
        dz = torch.zeros_like(U)
        dz[:, motion.columns] = motion.dz
        torch.testing.assert_close(dz, expected, rtol=1e-4, atol=1e-6)
    assert [motion.size for motion in found] == pytest.approx([4, 1])


@pytest.mark.parametrize(
    "variable",
    [
        stats.cauchy(),
        distributions.TransformedDistribution(
            distributions.StudentT(2.0), distributions.AffineTransform(0.0, 2.0)
        ),
        Discrete({1: 0.5, 2: 0.5}),
    ],
    ids=["no mean", "no variance", "discrete"],
)
def test_moments_that_cannot_be_changed_have_no_motion(variable):
    inputs = Inputs({"a": variable, "b": Normal(mean=0, std=1)})
    assert motions(inputs, "a", U, U) == [None, None]

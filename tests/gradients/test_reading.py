"""Gradients on their way from g, `tell` and `data=` into the record and the journal."""

import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrel as tr
from torchrel.evaluation.driver.model import Model

NAN = math.nan
INPUTS = tr.Inputs({"a": tr.Normal(mean=1, std=1), "c": 2.0, "b": tr.LogNormal(mean=3, cov=0.2)})
X = [[1.0, 2.0, 3.0], [0.5, 2.0, 2.5]]
FIELD = tr.Inputs(
    {
        "load": tr.Gumbel(mean=1, cov=0.1),
        "E": tr.RandomField(np.linspace(0, 1, 9), tr.Gamma(mean=2, cov=0.3), length=0.3, terms=4),
        "case": tr.Discrete({1: 0.5, 2: 0.5}),
    }
)


def told(y, gradient, x=X, **options):
    study = tr.Study(INPUTS, **options)
    study.tell(x, y, gradient=gradient)
    return {name: rows.tolist() for name, rows in (study.data.gradient or {}).items()}


def read(g, inputs, x, *, vectorized=False, gradient="autograd"):
    """The gradients that one call of g gives, as a dense n × m × k array."""
    model = Model(g, inputs, vectorized, gradient)
    outcomes = model.read(model.bind(x, torch.device("cpu"))(), x)
    dense = np.full((len(x), len(outcomes[0].values), inputs.dim), NAN)
    for own, outcome in zip(dense, outcomes, strict=True):
        if outcome.gradient:
            own[outcome.gradient.columns] = outcome.gradient.rows
    return dense


@pytest.mark.parametrize(
    "gradient",
    [
        [[1, 9, 2], [3, 9, 4]],
        torch.tensor([[1.0, 2], [3, 4]]),
        {"b": [2, 4], "a": np.array([1, 3]), "c": [9, 9]},
        [{"a": 1, "b": 2}, {"a": torch.tensor(3.0), "b": 4}],
        {"g": [[1, 2], [3, 4]]},
    ],
)
def test_all_forms_of_a_gradient_mean_the_same(gradient):
    assert told([1.0, 2.0], gradient) == {"g": [[1, 2], [3, 4]]}


@pytest.mark.parametrize(
    "gradient",
    [
        [[1, 2], [3, 4]],
        {"shear": {"a": 3, "b": 4}, "a": {"a": 1, "b": 2}},
        {"a": {"a": 1, "shear": 3}, "b": {"a": 2, "shear": 4}},
        {"a": [1, 3], "b": [2, 4]},
    ],
)
def test_several_margins_have_gradients_by_position_or_by_name(gradient):
    found = told([{"a": 1.0, "shear": 2.0}], [gradient], X[:1], system="series")
    assert found == {"a": [[1, 2]], "shear": [[3, 4]]}


def test_gradients_follow_margins_that_come_in_another_order():
    y, gradient = [{"p": 1.0, "q": 2.0}, {"q": 2.0, "p": 1.0}], [[[1, 2], [3, 4]], [[7, 8], [5, 6]]]
    assert told(y, gradient, system="series") == {"p": [[1, 2], [5, 6]], "q": [[3, 4], [7, 8]]}


def test_what_is_not_given_is_unknown_and_not_zero():
    y = [1.0, 2.0, tr.AtLeast(1), None, 3.0]
    x = [[k, 2.0, 3.0] for k in range(5)]
    found = told(y, [{"a": 1}, None, [1, 1], [1, 1], [math.inf, 2]], x)
    np.testing.assert_equal(found["g"], [[1, NAN], *[[NAN, NAN]] * 3, [NAN, 2]])


def test_single_members_of_an_array_can_have_a_gradient():
    found = told([{"s": np.ones((2, 3))}], [{"s[1, 0]": {"a": 1, "b": 2}}], X[:1])
    assert found == {"s[1, 0]": [[1, 2]]}


@pytest.mark.parametrize(
    ("gradient", "cause"),
    [
        ([[1, 2]], "for each of 2 points"),
        ([[1, 2, 3, 4]] * 2, r"must have 3 number\(s\)"),
        ({"A": [1, 2]}, "'A', which is no input"),
        ([{"a": "steep"}] * 2, "must hold numbers"),
    ],
)
def test_a_malformed_gradient_is_refused_and_nothing_is_recorded(gradient, cause):
    study = tr.Study(INPUTS)
    with pytest.raises((TypeError, ValueError), match=cause):
        study.tell(X, [1.0, 2.0], gradient=gradient)
    assert len(study.data[0]) == 0


def test_the_journal_keeps_gradients_in_a_version_that_older_releases_refuse(tmp_path):
    def version():
        return json.loads((tmp_path / "journal.jsonl").read_text().splitlines()[0])["version"]

    with tr.Study(INPUTS, directory=tmp_path) as study:
        study.tell(X[:1], [1.0])
        assert version() == 1
        study.tell(X[1:], [2.0], gradient={"b": 1 / 3})
    assert version() == 2
    with tr.Study.load(tmp_path) as study:
        np.testing.assert_equal(study.data.gradient["g"].numpy(), [[NAN, NAN], [NAN, 1 / 3]])
    path = tmp_path / "journal.jsonl"
    path.write_text(path.read_text().replace('{"g": {"b"', '{"g": {"z"'))
    with pytest.raises(ValueError, match=r"Line 3 .* names of random inputs"):
        tr.Study.load(tmp_path)


def sag(load, E, case):
    return 3 - load * case * (1 / E**2).sum(-1)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_a_field_is_differentiated_in_its_terms(seed):
    x = FIELD.sample(1, seed=seed).numpy()
    steps = 1e-5 * np.eye(6)[:5]
    ends = (sag(**FIELD.arguments(x + step)) for step in (steps, -steps))
    expected = [[[*np.subtract(*ends) / 2e-5, NAN]]]

    def by_hand(load, E, case):
        return sag(load, E, case), {"load": -case * (1 / E**2).sum(), "E": 2 * load * case / E**3}

    def whole(X):
        values = FIELD.arguments(X)
        return sag(**values | {"case": torch.tensor(values["case"])})

    for found in (
        read(sag, FIELD, x),
        read(by_hand, FIELD, x, gradient=True),
        read(whole, FIELD, x, vectorized=True),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


class OnceOnly(torch.autograd.Function):
    """The identity, with a backward pass that autograd cannot follow."""

    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, seed):
        return torch.tensor(seed.tolist(), dtype=seed.dtype)


def test_autograd_differentiates_a_large_array_by_input_or_else_its_least_members():
    factors, x = torch.arange(1000.0), np.array([[1.0, 2, 3], [-1, 2, 3]])
    found = read(lambda X: X[:, :1] * factors + X[:, 2:] ** 2, INPUTS, x, vectorized=True)
    assert found.tolist() == [[[k, 6] for k in range(1000)]] * 2

    def g(X):
        return {"s": OnceOnly.apply(X[:, :1]) * factors + 0 * X[:, 2:]}

    found = read(g, INPUTS, x, vectorized=True)
    assert np.isfinite(found[..., 0]).sum(1).tolist() == [256, 256]
    assert found[0, 255].tolist() == [255, 0] and found[1, 999].tolist() == [999, 0]


def test_autograd_takes_an_adjoint_of_the_users_own_and_bounds_among_tensors():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.x = x.item()
            return x**2

        @staticmethod
        def backward(context, seed):
            return torch.tensor(2 * context.x * seed.item(), dtype=torch.float64)

    with torch.inference_mode():
        found = read(
            lambda a, b, c: [Square.apply(b), tr.AtLeast(1), a * c], INPUTS, np.array(X[:1])
        )
    np.testing.assert_equal(found[0], [[0, 6], [NAN, NAN], [2, 0]])


def test_a_solvers_read_can_return_a_gradient_with_gaps(tmp_path):
    def outputs(folder, a):
        return 4 - a, {"a": -1, "b": NAN}

    command = [sys.executable, "-S", "-c", "'<<a>> <<b>> <<c>>'"]
    solver = tr.ExternalSolver(command, outputs, directory=tmp_path)
    np.testing.assert_equal(read(solver, INPUTS, np.array(X[:1]), gradient=True), [[[-1, NAN]]])
    with pytest.raises(ValueError, match="cannot differentiate an ExternalSolver"):
        tr.analyze(solver, INPUTS, gradient="autograd")


def test_a_gradient_among_the_margins_gets_a_warning_at_the_first_run():
    study = tr.Study(INPUTS)
    with pytest.warns(tr.ReliabilityWarning, match=r"'grad'.*pass gradient=True"):
        study.tell(X[:1], [{"g": 1.0, "grad": [-1.0, 0.5]}])


def test_a_pair_without_the_option_is_refused_with_the_cure():
    with pytest.raises(TypeError, match="pass gradient=True"):
        tr.analyze(lambda a, b, c: (a, {"a": 1}), INPUTS)
    with pytest.raises(TypeError, match="gradient must be True"):
        tr.analyze(lambda a, b, c: a, INPUTS, gradient="auto")


def test_a_stored_study_with_gradients_opens_whole(tmp_path):
    """The fixture stays as it is, for all later releases."""
    shutil.copytree(
        Path(__file__).parents[1] / "records" / "gradients", tmp_path, dirs_exist_ok=True
    )
    with tr.Study.load(tmp_path) as study:
        (X, y), gradient = study.data, study.data.gradient
        assert torch.equal(y["tie"], X[:, 0] - X[:, 1]) and len(study.pending) == 1
        assert gradient.keys() == {"tie", "bolts[0]"} and gradient["tie"].tolist() == [[1, -1]] * 5
        np.testing.assert_equal(gradient["bolts[0]"].numpy(), [[2, NAN]] * 5)
        assert "and its gradient" in study.result().surrogate

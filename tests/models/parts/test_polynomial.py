"""A response to the terms of a random field's series, wherever they stand among the inputs."""

from functools import cache

import pytest
import torch

import torchrel as tr
from tests.models.reference import data_of, points
from torchrel.problems._parts import exponential_field

WEIGHTS = torch.hann_window(100, dtype=torch.float64) / 50
TERMS, OTHERS = torch.arange(30), torch.arange(30, 42)
U, NEW = points(100, 42), points(200, 42, seed=1)


def response(terms):
    return (0.3 * exponential_field(terms, 0.05, cells=100)).exp() @ WEIGHTS


def g(u):
    return 1.5 - response(u[:, TERMS]) + 0.03 * u[:, OTHERS].sum(1)


ORDERS = {
    "first": torch.cat([TERMS, OTHERS]),
    "last": torch.cat([OTHERS, TERMS]),
    "first, backwards": torch.cat([TERMS.flip(0), OTHERS]),
    "last, backwards": torch.cat([OTHERS, TERMS.flip(0)]),
    "shuffled": points(42, 1, seed=2)[:, 0].argsort(),
}


@cache
def error(name):
    order = ORDERS[name]
    fitted = tr.AutoKriging().fit(data_of(U[:, order], g(U)), None)[0]
    return (fitted.median(NEW[:, order]) - g(NEW)).square().mean().sqrt()


@pytest.mark.parametrize("name", list(ORDERS)[:-1])
def test_a_series_is_found_wherever_it_stands(name):
    assert error(name) < 0.6 * error("shuffled")
    assert error(name) < 1.5 * error("first")


@pytest.mark.filterwarnings("ignore:The field")
def test_each_declared_field_has_products_of_its_own():
    cells = (torch.arange(100) + 0.5) / 100
    field = tr.RandomField(cells, tr.LogNormal(mean=1, std=0.3), length=0.1, terms=15)
    others = {f"x{k}": tr.Normal(mean=0, std=1) for k in range(10)}
    inputs = tr.Inputs(others | {"a": field, "b": field})

    def margin(x):
        values = {name: torch.as_tensor(each) for name, each in inputs.arguments(x).items()}
        return 3 - values["a"] @ WEIGHTS + 1 / (values["b"] @ WEIGHTS.roll(40)) + 0.1 * values["x0"]

    x, new = (inputs.to_physical(u[:, :40]) for u in (U, NEW))
    study = tr.Study(inputs, seed=0)
    study.tell(x, margin(x))
    declared = (study.result().predict(new).value - margin(new)).std()
    hidden = tr.AutoKriging().fit(data_of(U[:, :40], margin(x)), None)[0]
    assert declared < 0.8 * (hidden.median(NEW[:, :40]) - margin(new)).std()

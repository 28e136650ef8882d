"""Lifetimes of a margin 4 − k t − a x − b q, for a lasting x and a q that is renewed."""

import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special

import torchrel as tr
from benchmarks.evidence.problems import STRUCTURES
from benchmarks.evidence.references import likelihood, reference
from tests.truth import assert_agrees
from torchrel.cli.main import main

NORMAL = tr.Normal(mean=0, std=1)
INPUTS, YEARS = tr.Inputs({"x": NORMAL, "q": NORMAL}), 8
QUICK = {"seed": 0, "rtol": 0.2, "batch_size": 6}


def g(x, q, t):
    assert type(t) is int and 1 <= t <= YEARS
    return 4 - 0.1 * t - 0.9 * x - 0.4 * q


def up_to(ageing=0.1):
    """Pf up to each year from 0 on, by quadrature over x."""
    x, t = np.linspace(-9, 9, 1801), np.arange(1, YEARS + 1)[:, None]
    survived = special.log_ndtr((4 - ageing * t - 0.9 * x) / 0.4).cumsum(0)
    return np.r_[0, -np.expm1(survived) @ special.softmax(-(x**2) / 2)]


def assert_curves_agree(life, truth):
    for year in range(1, life.years + 1):
        assert_agrees(life.at(year), truth[year])
        if truth[year - 1] < 0.98:
            rate = (truth[year] - truth[year - 1]) / (1 - truth[year - 1])
            assert_agrees(life.annual(year), rate)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("life")
    return directory, tr.lifetime(g, INPUTS, YEARS, renewed=["q"], directory=directory, **QUICK)


def test_a_lifetime_agrees_with_quadrature(stored):
    life = stored[1]
    assert life.converged
    assert_curves_agree(life, up_to())
    assert all(life.annual(t).interval[1] < 1.21 * life.annual(t).pf for t in range(1, YEARS + 1))


def test_until_gives_the_last_year_before_a_target_is_missed(stored):
    life = stored[1]
    between = (life.at(4).beta + life.at(5).beta) / 2
    year = life.until(beta=between)
    assert (year, year.value, f"{year}") == (4, 4, "4")
    assert life.until(beta=life.at(5).beta - 1e-3).interval == (4, 5)
    assert life.until(annual_beta=between) > 4 == life.until(annual_beta=2, beta=between)
    assert (life.until(beta=5), life.until(annual_beta=2)) == (0, YEARS)
    with pytest.raises(TypeError, match="needs a target"):
        life.until()
    with pytest.raises(ValueError, match=r"For a Pf of 0\.001"):
        life.until(beta=1e-3)
    for bad in (0, 2.5, YEARS + 1, "3"):
        with pytest.raises(ValueError, match="whole number from 1 to 8"):
            life.at(bad)


def test_a_lifetime_has_a_status_a_plot_and_a_report(stored, tmp_path, capsys):
    directory, life = stored
    main(["status", str(directory), "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["question"], facts["status"]) == ("lifetime", "converged")
    assert facts["cumulative"]["pf"][-1] == life.at(YEARS).pf
    assert facts["summary"].startswith("annual rates within")
    assert tr.plots.lifetime(life).lines[1].get_ydata()[2] == life.annual(3).pf
    plt.close("all")
    assert "Pf up to year 8 is" in life.report(tmp_path / "life.html").read_text(encoding="utf-8")


def spent(model, inputs=INPUTS, **options):
    with pytest.warns(tr.ReliabilityWarning, match="budget"):
        life = tr.lifetime(model, inputs, YEARS, max_calls=12, **QUICK | options)
    assert life.status == "max_calls"
    return life


def test_with_nothing_renewed_a_year_adds_only_what_ageing_does():
    life = spent(lambda x, q, t: 3.5 - 0.01 * t - 0.8 * x - 0.6 * q)
    assert_curves_agree(life, np.r_[0, special.ndtr(0.01 * np.arange(1, YEARS + 1) - 3.5)])
    assert life.annual(5).interval[1] < 1.5 * life.annual(5).pf


def test_a_rate_is_given_survival_and_unknown_once_few_survive():
    life = spent(lambda x, q, t: 4 - 1.2 * t - 0.9 * x - 0.4 * q, renewed=["q"])
    assert_curves_agree(life, up_to(1.2))
    assert life.annual(5).interval[0] > 0.6 and life.annual(YEARS).interval == (0, 1)


def test_a_renewed_input_can_depend_on_the_year_and_on_one_that_lasts():
    load = tr.Normal(mean=lambda t, x: 0.1 * t + 0.9 * x, std=0.4)
    life = spent(lambda t, x, q: 4 - q, tr.Inputs({"t": 0, "x": NORMAL, "q": load}), renewed="q")
    assert_curves_agree(life, up_to())
    assert life.at(YEARS).interval[1] < 2 * life.at(YEARS).pf


def test_evidence_that_changes_with_the_year_is_refused():
    def model(x, q, t):
        return {"margin": g(x, q, t), "depth": x * t}

    with pytest.raises(ValueError, match="'depth', which changes with the year"):
        tr.lifetime(model, INPUTS, YEARS, renewed=["q"], given={"depth": (0, 1)}, seed=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"years": 1}, "years must be"),
        ({"years": 2.5}, "years must be"),
        ({"years": 5000}, "longer periods"),
        ({"renewed": ["Q"]}, "the random inputs are x, q"),
        ({"renewed": 3}, "list of inputs"),
        ({"min_pf": 0}, "min_pf"),
        ({"target_beta": 3}, "no option target_beta"),
        ({"bounds": {"t": (1, 3)}}, "takes no bounds"),
        ({"renewed": ["x", "q"], "given": {"depth": (0, 1)}}, "All inputs are renewed"),
        ({"inputs": tr.Inputs({"t": NORMAL, "q": NORMAL})}, "rename"),
        ({"inputs": tr.Inputs(INPUTS.variables, {("x", "q"): 0.3})}, "only some of them"),
        ({"inputs": tr.Inputs({"x": tr.Normal(mean=lambda q: q, std=1), "q": NORMAL})}, "both"),
        ({"g": lambda x, q: 1.0}, "keywords x, q, t"),
    ],
)
def test_a_bad_argument_is_refused_before_any_run(arguments, message):
    usual = {"g": lambda **x: pytest.fail("g ran"), "inputs": INPUTS, "years": 5, "renewed": ["q"]}
    with pytest.raises((TypeError, ValueError), match=message):
        tr.lifetime(**usual | arguments)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_chance_behind_a_reference_is_that_of_the_structures_g(name):
    structure = STRUCTURES[name]
    inputs, year = structure.inputs, {"t": structure.years} if structure.years else {}
    x = inputs.arguments(inputs.sample(2**18))
    outputs, chance = structure.g(**x, **year), structure.chance(**x, **year)
    assert np.mean(likelihood(structure, outputs)) > 0
    outputs = outputs if isinstance(outputs, dict) else {"g": outputs}
    failed = np.any([y <= 0 for key, y in outputs.items() if key not in structure.given], 0).sum()
    assert failed > 5 and abs(failed - chance.sum()) < 4 * math.sqrt(failed)


def test_the_reference_of_a_measured_strength_is_that_of_quadrature():
    found = reference("measured_strength")
    assert [found["prior"], found["pf"]] == pytest.approx([7.968e-3, 3.538e-6], rel=2e-3)

"""Periodic inputs: how they are declared, checked, told and stored."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchrel as tr
from torchrel.inputs import Family, input_warnings, spec

LOAD, UNIFORM = tr.Normal(mean=0, std=1), tr.Uniform(lower=0, upper=360)
SECTORS = tr.Discrete({0: 0.4, 90: 0.1, 180: 0.2, 270: 0.3})


def with_heading(heading=UNIFORM, period=360, **options):
    return tr.Inputs({"load": LOAD, "heading": heading}, periodic={"heading": period}, **options)


@pytest.mark.parametrize(
    ("heading", "period", "message"),
    [
        *((UNIFORM, bad, "positive number") for bad in (0, -360, math.inf, math.nan, "360", True)),
        (30.0, 360, "is a constant"),
        (tr.RandomField([0, 1, 2], LOAD, length=1), 360, "is a random field"),
        (tr.Discrete({"N": 0.5, "S": 0.5}), 360, "are words"),
        (tr.Uniform(lower=-math.pi, upper=math.pi), 360, "looks like radians"),
        (stats.vonmises(1), 360, "looks like radians"),
        (UNIFORM, 2 * math.pi, "looks like degrees"),
    ],
)
def test_a_period_that_cannot_be_meant_is_refused(heading, period, message):
    with pytest.raises(ValueError, match=message):
        with_heading(heading, period)


def test_periodic_is_a_dict_of_inputs():
    with pytest.raises(ValueError, match="periodic names 'haeding'"):
        tr.Inputs({"heading": UNIFORM}, periodic={"haeding": 360})
    with pytest.raises(TypeError, match="dict of periods"):
        tr.Inputs({"heading": UNIFORM}, periodic=["heading"])


def test_only_a_range_that_could_be_in_radians_is_warned_of():
    assert "in radians" in input_warnings(with_heading(tr.Normal(mean=3, std=0.5)))[0]
    assert not input_warnings(with_heading(tr.Normal(mean=350, std=math.pi / 7)))
    assert not input_warnings(with_heading(UNIFORM, 6))


KINDS = [
    with_heading(),
    with_heading(correlation={("load", "heading"): 0.4}),
    with_heading(tr.Beta(mean=70, std=50, lower=0, upper=360)),
    with_heading(tr.Normal(mean=350, std=20)),
    with_heading(SECTORS),
    with_heading(tr.Normal(mean=lambda load: 100 * load, std=10)),
    with_heading(stats.vonmises(2, loc=1), 2 * math.pi),
    tr.Inputs(
        {"load": tr.Normal(mean=lambda heading: heading / 90, std=1), "heading": UNIFORM},
        periodic={"heading": 360},
    ),
]


@given(st.sampled_from(KINDS), st.integers(-3, 3))
def test_a_value_whole_turns_away_is_the_same_point(inputs, turns):
    x = inputs.sample(20)
    moved = x + turns * x.new_tensor([0, inputs.periodic["heading"]])
    torch.testing.assert_close(inputs.to_normal(moved), inputs.to_normal(x), atol=1e-7, rtol=0)
    torch.testing.assert_close(inputs.log_density(moved), inputs.log_density(x))


def test_the_points_that_a_study_asks_for_keep_their_turn():
    u = torch.linspace(-8.5, 8.5, 35, dtype=torch.float64).unsqueeze(1).expand(-1, 2)
    inputs = with_heading(tr.Normal(mean=350, std=60))
    torch.testing.assert_close(inputs.to_normal(inputs.to_physical(u)), u)


@pytest.mark.parametrize("heading", [UNIFORM, tr.Normal(mean=350, std=60)])
def test_an_ask_is_answered_by_a_heading_in_another_turn(heading):
    study = tr.Study(with_heading(heading), seed=0)
    X = study.ask(6)
    study.tell(X + X.new_tensor([[0, 360], [0, -360]] * 3), X[:, 0])
    assert not len(study.pending)


def test_a_told_heading_is_recorded_in_range_and_corrects_the_same_point():
    study = tr.Study(with_heading(), seed=0)
    study.tell({"load": [1.5, 2.5], "heading": [370, -10]}, [1.0, 2.0])
    assert study.result().X[:, 1].tolist() == [10, 350]
    study.tell({"load": 0.5, "heading": 0}, 3.0)
    with pytest.warns(UserWarning, match="told before with another value"):
        study.tell({"load": 0.5, "heading": 360}, 9.0)


def test_degrees_are_not_wrapped_into_an_angle_in_radians():
    study = tr.Study(with_heading(stats.vonmises(1), 2 * math.pi), seed=0)
    with pytest.raises(ValueError, match="heading = 270 looks like degrees"):
        study.tell({"load": [1, 2], "heading": [5, 270]}, [1.0, 2.0])
    with pytest.raises(ValueError, match="heading = inf is not a finite number"):
        study.tell({"load": 1, "heading": math.inf}, 1.0)


def test_the_period_survives_storing_pickling_and_printing():
    inputs = with_heading()
    assert spec.restore(json.loads(json.dumps(spec.describe(inputs)))).periodic == {"heading": 360}
    assert pickle.loads(pickle.dumps(inputs)).periodic == {"heading": 360}
    assert repr(inputs).endswith("periodic={'heading': 360.0})")
    assert "periodic" not in spec.describe(tr.Inputs(inputs.variables))


def test_a_stored_study_keeps_its_runs_when_a_period_is_added_or_removed(tmp_path):
    plain = tr.Inputs(with_heading().variables)
    for count, inputs in enumerate([plain, with_heading(), plain], 1):
        with tr.Study(inputs, directory=tmp_path, seed=0) as study:
            study.tell(study.ask(1), [1.0])
        with tr.Study.load(tmp_path) as study:
            result = study.result()
        assert (result.n_calls, result.inputs.periodic) == (count, inputs.periodic)


def test_a_family_keeps_a_period_that_its_members_share():
    family = Family(with_heading(), {"t": (1, 2)})
    assert family.hull.inputs.periodic == family.at((0.3,)).periodic == {"heading": 360}
    turning = Family(lambda a: with_heading(tr.Normal(mean=a, std=30)), {"a": (0, 360)})
    assert turning.hull.inputs.periodic == {"heading": 360}
    pitched = Family(lambda a: with_heading(tr.Uniform(lower=0, upper=a), a), {"a": (60, 90)})
    assert not pitched.hull.inputs.periodic


def read(tmp_path, *rows, heading="period"):
    path = tmp_path / "inputs.csv"
    path.write_text("\n".join([f"name,distribution,mean,std,lower,upper,unit,{heading}", *rows]))
    return tr.Inputs.from_table(path)


def test_a_table_gives_periods(tmp_path):
    rows = "a,normal,350,30,,,deg,360", "b,uniform,,,0,24,h,24", "c,normal,1,2,,,,2pi"
    inputs = read(tmp_path, *rows, "d,normal,1,2,,,,6.2832", "R,normal,5,1,,,kN,")
    assert inputs.periodic == {"a": 360, "b": 24, "c": 2 * np.pi, "d": 2 * np.pi}


def test_a_reference_period_in_a_table_closes_no_circle(tmp_path):
    rows = "Q,gumbel,50,10,,,kN,360", "W,gumbel,20,5,,,,50", "S,gumbel,2,1,,,,annual"
    with pytest.warns(tr.ReliabilityWarning, match="for 'Q'.*for 'W'"):
        assert not read(tmp_path, *rows).periodic
    assert read(tmp_path, "hour,normal,14,3,,,h,24", heading="periodic").periodic == {"hour": 24}

import contextlib
import io
import json
import math
import pickle
import re
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd
import pytest
import torch
from scipy.stats import norm

from tests import analyses
from tests.analyses import AWKWARD

every_kind = pytest.mark.parametrize("make", analyses.EVERY_KIND)


def test_a_linear_margin_is_explained_as_by_its_closed_form():
    explanation = analyses.linear().explain()
    spread = math.sqrt(940)
    (mode,) = explanation.modes
    assert mode.beta == pytest.approx(100 / spread, abs=0.01)
    point = {"R": 300 - 720 / 9.4, "dead": 50, "S": 150 + 220 / 9.4, "idle": 0.5}
    assert mode.point == pytest.approx(point, rel=0.01)
    assert explanation.importance == pytest.approx({"R": 9 / 13, "S": 4 / 13, "idle": 0}, abs=0.01)
    assert explanation.sensitivity["R"].dbeta_dmean == pytest.approx(1 / spread, rel=0.05)
    assert explanation.sensitivity["idle"].dbeta_dmean == pytest.approx(0, abs=0.01)
    assert explanation.notes == ()


def test_the_learnt_four_branch_problem_has_four_modes_and_two_equal_inputs():
    explanation = analyses.four_branch().explain()
    assert [mode.beta for mode in explanation.modes] == pytest.approx([3] * 4, abs=0.1)
    assert explanation.importance == pytest.approx({"x1": 0.5, "x2": 0.5}, abs=0.08)


def test_the_modes_of_a_system_name_their_margins():
    first, second = analyses.series().explain().modes
    assert (first.margins, second.margins) == ((AWKWARD[2],), ("$<i>$",))
    assert first.share / second.share == pytest.approx(norm.sf(2.5) / norm.sf(2.8), rel=0.06)


def test_a_botorch_model_of_ones_own_is_explained_beyond_its_small_pool():
    explanation = analyses.own_model().explain()
    assert explanation.modes[0].point == pytest.approx({"x1": 1.2, "x2": 1.6}, abs=0.05)
    assert explanation.sensitivity["x2"].dbeta_dmean == pytest.approx(-0.8, rel=0.06)


def test_a_classifier_gives_modes_and_chances_but_no_values():
    result = analyses.pass_or_fail()
    assert result.explain().modes[0].beta == pytest.approx(3 / math.sqrt(2), abs=0.4)
    assert "max_calls" in result.explain().notes[0]
    prediction = result.predict([[0, 0], [3, 3]])
    assert prediction.value.isnan().all()
    assert prediction.probability.tolist() == pytest.approx([0, 1], abs=0.1)


@pytest.mark.parametrize(
    ("on_error", "modes"), [("failure", {"g", "failed runs"}), ("skip", {"g"})]
)
def test_failed_runs_are_a_mode_only_if_they_count_as_failure(on_error, modes):
    result = analyses.crashing(on_error)
    assert {mode.margins[0] for mode in result.explain().modes} == modes
    prediction = result.predict([0, 3.5])
    assert prediction.value.tolist() == pytest.approx([2.5], abs=0.01)
    assert float(prediction.probability) == pytest.approx(float(on_error == "failure"), abs=0.1)


@pytest.mark.parametrize("make", [analyses.no_failure, analyses.no_estimate, analyses.always_fails])
def test_an_explanation_without_a_limit_state_is_empty_and_says_why(make):
    explanation = make().explain()
    assert explanation.importance == explanation.sensitivity == {}
    assert explanation.notes[-1].split()[:4] == str(explanation).split("Note")[-1].split()[:4]


def test_explaining_repeats_itself_on_any_default_device_and_leaves_torch_alone():
    result, state = analyses.linear(), torch.random.get_rng_state()
    with torch.device("meta"), torch.inference_mode():
        again = replace(result).explain()
        assert result.predict(result.X).value.device == result.X.device
    assert again == result.explain()
    assert torch.equal(state, torch.random.get_rng_state())


@pytest.mark.parametrize("make", [analyses.linear, analyses.series, analyses.one_input])
def test_predictions_at_the_evaluated_points_are_their_values_in_the_units_of_g(make):
    result = make()
    prediction = result.predict(result.X)
    typical = result.y.abs().median(0).values
    assert prediction.value.shape == result.y.shape
    assert ((prediction.value - result.y).abs() <= 0.01 * (result.y.abs() + typical)).all()
    assert ((prediction.low <= prediction.value) & (prediction.value <= prediction.high)).all()


def test_the_band_ends_where_the_chance_of_failure_is_two_and_a_half_percent():
    result = analyses.four_branch()
    prediction = result.predict(result.pool.x[::20])
    assert torch.equal(prediction.low <= 0, prediction.probability >= 0.025)
    assert torch.equal(prediction.high <= 0, prediction.probability >= 0.975)


@pytest.mark.parametrize("make", [analyses.four_branch, analyses.series, analyses.crashing])
def test_the_predicted_chances_sum_to_about_pf_over_the_pool(make):
    result = make()
    total = result.pool.weights @ result.predict(result.pool.x).probability
    # The sum is the posterior's mean, and pf its median.
    assert result.interval[0] < float(total) < result.interval[1]


@pytest.mark.parametrize(
    "X",
    [
        [280, 50, 200, 0.5],
        torch.tensor([[280, 200, 0.5]]),
        {"S": 200, "R": 280, "idle": 0.5},
        [{"S": 200, "R": 280, "idle": 0.5}],
        pd.DataFrame({"idle": [0.5], "S": [200], "R": [280], "remark": ["first"]}),
    ],
)
def test_predict_takes_the_forms_that_tell_takes(X):
    assert analyses.linear().predict(X).value.tolist() == pytest.approx([30], abs=0.5)


def test_predict_gives_nothing_for_no_points():
    assert analyses.series().predict([]).value.shape == (0, 2)


def test_predict_names_what_it_cannot_do():
    with pytest.raises(ValueError, match="row 1, idle = 2 is outside the support"):
        analyses.linear().predict([[280, 200, 0.5], [280, 200, 2]])
    with pytest.raises(RuntimeError, match="no estimate yet"):
        analyses.no_estimate().predict([0, 0])


@every_kind
def test_to_dict_survives_strict_json_unchanged(make):
    for record in (make().to_dict(), make().explain().to_dict()):
        assert json.loads(json.dumps(record, allow_nan=False)) == record


def test_to_dict_holds_the_numbers_and_the_evaluations_by_name():
    result = analyses.series()
    record = result.to_dict()
    assert (record["pf"], tuple(record["interval"])) == (result.pf, result.interval)
    assert record["X"][AWKWARD[1]] == result.X[:, 1].tolist()
    assert record["y"]["$<i>$"] == result.y[:, 1].tolist()
    assert record["components"]["$<i>$"]["beta"] == pytest.approx(2.8, abs=0.02)
    assert analyses.no_estimate().to_dict()["pf"] is None
    assert analyses.crashing().to_dict()["y"].count(None) == analyses.crashing().n_failed


@every_kind
def test_a_result_pickles_with_its_surrogate(make):
    result = make()
    copy = pickle.loads(pickle.dumps(replace(result)))
    assert copy.to_dict() == result.to_dict()
    if result.model is not None:
        assert torch.allclose(copy.predict(copy.X).probability, result.predict(copy.X).probability)


def test_the_table_states_the_estimate_in_plain_words():
    result = analyses.linear()
    rows = dict(re.findall(r"^(\S.*?)  +(.*)", str(result), re.MULTILINE))
    assert float(rows["Failure probability"]) == pytest.approx(result.pf, rel=1e-3)
    ends = [float(end) for end in rows["95 % interval"].split(" to ")]
    assert ends == pytest.approx(result.interval, rel=1e-3)
    assert float(rows["Reliability index"].split()[0]) == pytest.approx(result.beta, abs=1e-3)
    assert (int(rows["Calls"]), rows["Status"].split()[0]) == (result.n_calls, "converged")


def test_the_table_never_shows_a_missing_estimate_as_a_number():
    assert "Failure probability  below" in str(analyses.no_failure())
    assert "Failure probability  no estimate yet" in str(analyses.no_estimate())


@every_kind
@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_tables_print_on_any_terminal_without_control_characters(make, encoding):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    with contextlib.redirect_stdout(terminal):
        print(make(), make().explain(), sep="\n")
    text = terminal.buffer.getvalue().decode(encoding)
    assert make().status in text
    assert all(line.isprintable() and len(line) <= 100 for line in text.splitlines())
    assert not re.search(r"\\u22|\\xe9|  [+-]?nan\b", text)


def test_names_stay_text_in_a_notebook():
    result = analyses.series()
    page = (result._repr_html_() + result.explain()._repr_html_()).replace("\x1b", "")
    root = ElementTree.fromstring(f"<div>{page}</div>")
    assert {"$<i>$", *AWKWARD[:2]} <= {"".join(cell.itertext()) for cell in root.iter("th")}
    assert not {"b", "i"} & {element.tag for element in root.iter()}
    assert all(text.count("$") < 2 for text in root.itertext())

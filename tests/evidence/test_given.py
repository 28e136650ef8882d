"""The option `given`, on linear outputs of normal inputs, for which all is known exactly."""

import json
import math
import pickle
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.truth import assert_agrees, assert_right
from torchrel.cli.main import main
from torchrel.learning.cases import CaseState
from torchrel.questions.curves import inherited_stop
from torchrel.records import journal
from torchrel.stopping.interval_stop import IntervalState

INPUTS = tr.Inputs({"R": tr.Normal(mean=10, std=1), "S": tr.Normal(mean=6, std=1)})
MEASURED = {"core": tr.Normal(mean=9, std=0.5)}
X = INPUTS.to_physical(2.5 * tr.Inputs.standard_normal(2).sample(12))


def g(R, S):
    return {"margin": R - S, "core": R}


def beta(value=9.0, mean=10.0, std=1.0):
    """β if R, with that `mean` and `std` before, was measured as `value`."""
    gain = std**2 / (std**2 + 0.25)
    return (mean + gain * (value - mean) - 6) / math.sqrt(1 + 0.25 * gain)


def told(model, given, inputs=INPUTS, **options):
    """The result for fixed runs."""
    study = tr.Study(inputs, given=given, seed=0, **{"rtol": 0.15} | options)
    study.tell(X, model(**inputs.arguments(X)))
    return study.result()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("measured")
    return directory, tr.analyze(g, INPUTS, given=MEASURED, directory=directory, seed=0, rtol=0.1)


def test_a_measurement_updates_pf_and_the_inputs(stored):
    result = stored[1]
    assert_right(result, stats.norm.sf(beta()), 0.1)
    assert_agrees(result.prior, stats.norm.sf(4 / math.sqrt(2)))
    assert result.prior.interval[1] < 1.12 * result.prior.pf
    assert result.evidence.likelihood == pytest.approx(stats.norm.pdf(9, 10, 1.25**0.5), rel=0.08)
    (name, moved), (_, same) = result.evidence.inputs.items()
    assert (name, moved.prior_mean, moved.prior_std) == ("R", 10, 1)
    assert [moved.mean, moved.std, same.mean] == pytest.approx([9.2, 0.2**0.5, 6], abs=0.06)
    assert moved.quantile(0.05) == pytest.approx(9.2 - 1.645 * 0.2**0.5, abs=0.1)
    failing = result.pool.x[:, 0] <= result.pool.x[:, 1]
    assert float(result.pool.weights[failing].sum()) == pytest.approx(result.pf, rel=0.02)
    assert result.y.shape[1] == 2 and not result.components
    assert json.dumps(result.to_dict()["evidence"]) and "Before the evidence" in str(result)


def test_the_explanation_is_that_of_the_updated_pf(stored):
    found = pickle.loads(pickle.dumps(stored[1])).explain()
    (mode,) = found.modes
    assert mode.margins == ("margin",)
    assert mode.point == pytest.approx(dict.fromkeys("RS", 9.2 - 3.2 / 6), abs=0.02)
    assert found.importance["R"] == pytest.approx(1 / 6, abs=0.03)
    own = found.sensitivity["R"]
    assert own.dbeta_dmean == pytest.approx((beta(mean=10.01) - beta()) / 0.01, rel=0.2)
    assert own.dbeta_dstd == pytest.approx((beta(std=1.01) - beta()) / 0.01, rel=0.2)


def test_other_measured_values_reuse_every_run(stored, tmp_path):
    shutil.copytree(stored[0], tmp_path / "study")
    options = {"directory": tmp_path / "study", "rtol": 0.15, "target_beta": 3.2}
    result = tr.analyze(g, INPUTS, given={"core": tr.Normal(mean=11, std=0.5)}, **options)
    assert result.origins.count("stored") == stored[1].n_calls
    assert result.meets_target and result.prior.beta < 3.2
    assert_agrees(result, stats.norm.sf(beta(11)))


def test_the_command_and_the_report_show_the_updated_answer(stored, tmp_path, capsys):
    directory, result = stored
    main(["status", str(directory), "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["pf"], facts["prior"]["pf"]) == (result.pf, result.prior.pf)
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "given this evidence: core measured as Normal(mean=9, std=0.5)" in page
    assert "The distributions before the evidence and given it" in page
    assert [ax.get_xlabel() for ax in tr.plots.evidence(result)] == ["R", "S"]
    plt.close("all")
    with pytest.raises(ValueError, match="given evidence"):
        tr.verify(g, result)


def test_a_journal_with_evidence_has_the_version_that_older_releases_refuse(stored, tmp_path):
    assert journal.read(stored[0]).header["version"] == 2
    tr.Study(INPUTS, directory=tmp_path).close()
    assert journal.read(tmp_path).header["version"] == 1
    tr.Study.load(tmp_path, given=MEASURED).close()
    assert journal.read(tmp_path).header["version"] == 2


def test_a_stored_lifetime_with_evidence_opens(tmp_path):
    """Commit 9772cfc wrote this journal."""
    shutil.copytree(Path(__file__).parents[1] / "records" / "with_evidence", tmp_path / "study")
    with tr.Study.load(tmp_path / "study", max_calls=50) as study:
        life = study.result()
    assert (life.years, life.renewed, life.n_calls) == (3, ("S",), 4)
    assert "proof above 0; core measured as Normal(mean=9, std=0.5)" in " ".join(str(life).split())


def test_ranges_and_members_of_arrays_hold_together_in_a_system():
    def model(R, S):
        checks = R[:, None] - np.linspace(8, 9, 10)
        return {"a": R - S, "b": 9.5 - S, "proofs": checks, "gauge": np.stack([-S, S], 1), "c": -R}

    given = {"proofs": (0, None), "gauge[1]": (5, 9.8), "c": (None, None)}
    result = told(model, given, system="series")
    S = stats.truncnorm(-1, 3.8, 6)
    first = stats.truncnorm(-1, np.inf, 10).expect(S.sf)
    assert_agrees(result, stats.truncnorm(-1, np.inf, 10).expect(lambda R: S.sf(min(R, 9.5))))
    assert result.interval[1] < 1.3 * result.pf
    assert list(result.components) == ["a", "b"]
    assert result.components["a"].pf == pytest.approx(first, rel=0.15)


def test_the_bounds_count_with_their_updated_probability():
    given = {"core": tr.Normal(mean=12, std=0.5)}
    above, below = (told(g, given, bounds={"R": ends}) for ends in ((None, 13.5), (6.5, None)))
    assert above.interval[1] > stats.norm.sf(13.5, 11.6, 0.2**0.5) > 10 * above.pf
    assert below.interval[1] < 1.5 * below.pf


def test_evidence_that_the_model_all_but_rules_out_gets_a_warning():
    with pytest.warns(tr.ReliabilityWarning) as caught:
        result = told(g, {"core": tr.Normal(mean=15, std=0.5)}, max_calls=len(X))
    assert any("all but rules out" in str(each.message) for each in caught)
    assert result.status == "max_calls"
    assert_agrees(result, stats.norm.sf(beta(15)))


def test_impossible_evidence_ends_the_study_without_an_estimate(tmp_path):
    with pytest.warns(tr.ReliabilityWarning, match="The model rules out"):
        result = tr.analyze(g, INPUTS, given={"core": (900, None)}, seed=0, batch_size=4, rtol=0.3)
    assert (result.status, result.interval) == ("undecided", (0, 1)) and math.isnan(result.pf)
    assert "rules out" in result.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_given_rows_whose_evidence_has_changed_are_left_out():
    old = {"margin": X[:, 0] - X[:, 1], "core": X[:, 0] + 0.3}
    with pytest.warns(tr.ReliabilityWarning, match="New runs contradict"):
        result = tr.analyze(
            g, INPUTS, given=MEASURED, data=(X, old), seed=0, rtol=0.3, batch_size=5
        )
    assert result.evidence.inputs["R"].mean == pytest.approx(9.2, abs=0.1)


def test_a_design_meets_its_target_given_the_evidence():
    def plated(R, S, plate):
        return g(R, S - plate)

    options = {"given": MEASURED, "seed": 0, "rtol": 0.3, "batch_size": 5}
    best = tr.design(
        plated, INPUTS, {"plate": (0, 3)}, cost=lambda plate: plate, target_beta=4, **options
    )
    assert best.meets_target and best.cost == pytest.approx(4 * 1.2**0.5 - 3.2, abs=0.15)


def after_proof(load, plate=0.0):
    """Pf with S lowered by `plate`, if R has carried that `load`."""
    R = stats.truncnorm(load - 10, np.inf, loc=10)
    return R.expect(lambda r: stats.norm.sf(r + plate, 6))


def proved(R, S, load=9.0, plate=0.0):
    return {"margin": R + plate - S, "proof": R - load}


PROVED = {"given": {"proof": (0, None)}, "seed": 0, "rtol": 0.3, "batch_size": 6}


def test_a_design_from_stock_is_the_cheapest_given_the_evidence():
    plates = {"plate": tr.Choice([0, 0.15, 0.6, 1])}
    best = tr.design(proved, INPUTS, plates, cost=lambda plate: plate, target_beta=4, **PROVED)
    assert after_proof(9, 0.6) < stats.norm.sf(4) < after_proof(9, 0.15)
    assert best.meets_target and best.parameters == {"plate": 0.6}
    assert_agrees(best.at(plate=0).components["margin"], after_proof(9))


def test_a_design_whose_evidence_changes_with_a_parameter_is_not_called_infeasible():
    with pytest.warns(tr.ReliabilityWarning, match="'proof', which changes with the parameter"):
        best = tr.design(
            proved, INPUTS, {"load": (6, 11)}, cost=lambda load: load, target_beta=3.8, **PROVED
        )
    assert best.status == "undecided"
    assert_agrees(best.components["margin"], after_proof(best.parameters["load"]))


def test_the_extremes_of_a_sweep_follow_evidence_that_changes_with_a_parameter():
    def model(R, S, a, plate):
        return proved(R, S, 9.5 - 5 * (a - 0.28) ** 2, plate)

    R, S, a, plate = (stats.qmc.Sobol(4, rng=0).random(32) * [7, 7, 1, 0.5] + [6, 4, 0, 0]).T
    data = {"R": R, "S": S, "a": a, "plate": plate}, model(R, S, a, plate)
    ranges = {"a": (0, 1), "plate": (0, 0.5)}
    with pytest.warns(tr.ReliabilityWarning, match="budget ended"):
        surface = tr.sweep(model, INPUTS, ranges, data=data, max_calls=32, **PROVED)
    assert surface.best.parameters == pytest.approx({"a": 0.28, "plate": 0.5}, abs=0.06)
    assert_agrees(surface.best, after_proof(9.5, 0.5))


def test_a_design_gives_up_on_impossible_evidence():
    options = PROVED | {"given": {"proof": (900, None)}, "batch_size": 20, "max_calls": 150}
    with pytest.warns(tr.ReliabilityWarning, match="The model rules out"):
        best = tr.design(
            proved, INPUTS, {"plate": (0, 2)}, cost=lambda plate: plate, target_beta=4, **options
        )
    assert (best.status, best.meets_target) == ("undecided", None)


def test_a_new_node_of_a_sweep_continues_the_count_of_runs_on_impossible_evidence():
    spent = CaseState(stopping=IntervalState(probed=3, calls_ruled_out=12))
    assert inherited_stop(spent) == IntervalState(calls_ruled_out=12)
    assert inherited_stop(CaseState(stopping=IntervalState(probed=3))) is None


def test_an_updated_heading_has_its_circular_mean():
    def model(load, heading):
        return {"margin": 2 - load, "northing": np.cos(np.radians(heading - 10))}

    variables = {"load": tr.Normal(mean=0, std=1), "heading": tr.Uniform(lower=0, upper=360)}
    inputs = tr.Inputs(variables, periodic={"heading": 360})
    study = tr.Study(inputs, given={"northing": (math.cos(math.radians(40)), None)}, seed=0)
    runs = {"load": np.resize([-1.0, 1, 3], 20), "heading": np.linspace(5, 347, 20)}
    study.tell(runs, model(**runs))
    heading = study.result().evidence.inputs["heading"]
    assert [heading.mean, heading.std] == pytest.approx([10, 80 / 12**0.5], abs=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": [("core", (0, 1))]}, "must be a dict"),
        ({"given": {"core": 9.0}}, "with its error"),
        ({"given": {"core": (9, 9)}}, "and a width"),
        ({"given": {"core": (1, math.nan)}}, "lower end first"),
        ({"given": {"core": (1, 2, 3)}}, "must be a pair"),
        ({"given": {"core": tr.Discrete({1: 0.5, 2: 0.5})}}, "must be a range"),
        ({"given": {"core": tr.Normal(mean=lambda R: R, std=1)}}, "numbers as parameters"),
        ({"method": tr.paper_method()}, "needs IntervalStop"),
        ({"method": tr.Method(criterion="u")}, "needs IntervalStop"),
        ({"noise": "aleatory"}, "cannot be combined"),
        ({"coarse": tr.Coarse(g, cost=0.1)}, "cannot be combined"),
    ],
)
def test_a_bad_option_is_refused_before_any_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.analyze(lambda R, S: pytest.fail("g ran"), INPUTS, **{"given": MEASURED} | options)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"margin": 1.0, "cores": 2.0}, "given names 'core', but g returns margin, cores"),
        ({"core": 1.0}, "leaves no margin"),
        ({"margin": 1.0, "core": [1.0, 2.0]}, "one by one"),
    ],
)
def test_outputs_that_do_not_suit_the_evidence_are_refused_at_the_first_run(output, message):
    with pytest.raises(ValueError, match=message) as caught:
        tr.analyze(lambda R, S: output, INPUTS, given=MEASURED)
    assert len(caught.value.study.data[0]) == 1


@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
def test_evidence_and_lifetimes_run_on_a_gpu_and_use_no_default_device(cuda):
    def model(x):
        return {"margin": x[:, 0] - x[:, 1] + 0.1 * (1 - x[:, 2]), "core": x[:, 0]}

    options = {"vectorized": True, "max_calls": 12, "rtol": 0.3, "seed": 0, "device": "cuda"}
    with torch.device("meta"):
        life = tr.lifetime(model, INPUTS, 2, renewed=["S"], given=MEASURED, **options)
    assert life.X.device.type == "cuda"
    assert life.at(1).beta == pytest.approx(beta(), abs=0.1)

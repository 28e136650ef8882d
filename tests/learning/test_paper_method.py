import pickle
import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats

import torchrel as tr
from tests.models.reference import indicator_matrix, joint, points, wavy
from tests.truth import assert_agrees, assert_right, nearly_always, roughly
from torchrel.acquisition import EFF, OptimalWCO, U

INPUTS = tr.Inputs.standard_normal(2)
CRITERIA = ["wco", "sur", "nco", "u", "eff", "h", "lif", "reif", "reif2", "fneif"]
RULES = ["mmse", "mape", "mmae"]

pytestmark = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")


def method(criterion="wco", batch="mmse", **parts):
    return replace(tr.paper_method(criterion, batch=batch, pool_size=600), **parts)


def run(method, g=wavy, **options):
    options = {"seed": 0, "max_calls": 80} | options
    return tr.analyze(g, INPUTS, method=method, vectorized=True, **options)


@cache
def solved(criterion, seed=0):
    """The seed alone sets the pool, which is thus the same on every processor.

    That of seed 0 has no point so near the limit state that the nugget leaves its sign in doubt.
    """
    return run(method(criterion), seed=seed)


def pf_of_the_pool(result, g=wavy):
    return float(result.pool.weights @ (g(result.pool.x) <= 0).double())


@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_criterion_finds_the_pf_that_the_true_g_has_on_the_pool(criterion):
    result = solved(criterion)
    assert result.converged and 12 < result.n_calls < 60
    # Of about 100 failures in the pool, three may be misjudged.
    assert result.pf == pytest.approx(pf_of_the_pool(result), rel=0.035)
    assert torch.cdist(result.X, result.pool.x).amin(1).max() < 1e-6
    assert len(result.X.unique(dim=0)) == result.n_calls == 12 + result.n_iterations


@pytest.mark.parametrize(("criterion", "total"), [("wco", np.sum), ("u", np.trace)])
def test_it_stops_at_the_first_step_that_meets_the_papers_rule(criterion, total):
    def variation(result):
        matrix = indicator_matrix(*joint(result.model, result.pool.x))
        return max(total(matrix), 0) ** 0.5 / len(matrix) / result.pf

    result = solved(criterion)
    earlier = run(method(criterion), max_calls=result.n_calls - 1)
    # The study takes the covariances from a sample of the pool, and this check from all of it.
    assert variation(result) <= 1.1e-3 and variation(earlier) > 0.9e-3
    assert (earlier.status, earlier.converged) == ("max_calls", False)


def test_the_interval_covers_the_sampling_error_of_the_pool():
    result = solved("wco")
    low, high = result.interval
    assert_agrees(result, float((wavy(points(200_000)) <= 0).double().mean()))
    binomial = (result.pf * (1 - result.pf) / 600) ** 0.5
    assert (high - low) / 2 == pytest.approx(1.96 * binomial, rel=0.05)


def test_nco_makes_the_run_that_u_makes():
    assert torch.equal(solved("nco").X, solved("u").X)


def test_a_study_picks_what_the_botorch_class_picks():
    study = tr.Study(INPUTS, method=method(criterion="wco"), seed=1)
    design = study.ask(12)
    study.tell(design, wavy(design))
    result, picks = study.result(), study.ask(3)
    for k in range(3):
        wco = OptimalWCO(result.model, result.pool.x, X_pending=picks[:k])
        assert wco(picks[k : k + 1]) >= 0.99 * wco(result.pool.x[:, None]).max()


@pytest.mark.parametrize("batch", RULES)
@nearly_always
def test_batches_under_each_rule_converge_in_fewer_rounds(batch, seed):
    result = run(method(batch=batch), batch_size=4, seed=seed)
    assert result.converged and result.n_calls == 12 + 4 * result.n_iterations
    assert result.n_iterations <= 0.6 * solved("wco", seed).n_iterations
    assert result.pf == pytest.approx(pf_of_the_pool(result), rel=0.035)


@pytest.mark.parametrize("batch", RULES)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_criterion_fills_a_batch_without_neighbours(criterion, batch):
    study = tr.Study(INPUTS, method=method(criterion, batch), seed=0)
    x = 1.5 * points(14)
    study.tell(x, 2 * wavy(x) + torch.cos(3 * x[:, 1]))
    picks = torch.cat([study.ask(2), study.ask(2)])
    nearest = torch.cdist(picks, study.result().pool.x).topk(2, largest=False).values[:, 1]
    assert torch.pdist(picks).min() > max(0.2, nearest.min())


def test_the_same_seed_gives_the_same_run_and_global_state_is_untouched():
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state(), random.getstate()
        return pickle.dumps((generators, torch.get_default_dtype(), torch.is_grad_enabled()))

    before = state()
    again, other = run(method()), run(method(), seed=1, max_calls=13)
    batches = [run(method(batch="mmae"), batch_size=3, max_calls=15).X for _ in range(2)]
    default = [run(None, max_calls=13, batch_size=3) for _ in range(2)]
    assert state() == before
    assert torch.equal(again.X, solved("wco").X) and again.history == solved("wco").history
    assert not torch.equal(other.X, again.X[:13])
    assert torch.equal(*batches)
    assert torch.equal(default[0].X, default[1].X) and default[0].pf == default[1].pf


@pytest.mark.parametrize("parts", [{}, {"stopping": tr.IntervalStop()}])
def test_a_study_restored_between_refits_continues_exactly(parts, tmp_path):
    def g(x):
        return wavy(x) + torch.cos(4 * x[:, 1]) * torch.sin(3 * x[:, 0])

    options = {"method": method(**parts), "seed": 0}
    plain, x, kept = tr.Study(INPUTS, **options), 1.5 * points(40), 0
    tr.Study(INPUTS, directory=tmp_path, **options).close()
    for _ in range(6):
        plain.tell(x, g(x))
        tr.Study.load(tmp_path).tell(x, g(x))
        x = plain.ask()
        assert torch.equal(tr.Study.load(tmp_path).ask(), x)
        assert tr.Study.load(tmp_path).result().history == plain.result().history
        (margin,) = plain._loop.assess().state.margins
        kept += margin.surrogate.fitted < margin.count
    assert kept >= 2


def test_changing_a_results_pool_leaves_the_study_as_it_was():
    studies = [tr.Study(INPUTS, method=method(), seed=0) for _ in range(2)]
    for x in (1.5 * points(14), points(1, seed=1)):
        for study in studies:
            study.tell(x, wavy(x))
        results = [study.result() for study in studies]
        results[0].pool.x.zero_()
    assert studies[0].result().pf == studies[1].result().pf


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_g_leave_the_answer_unchanged(scale):
    x = 1.5 * points(14)
    scaled, plain = (run(method(), data=(x, c * wavy(x)), max_calls=14) for c in (scale, 1))
    assert [scaled.pf, *scaled.interval] == pytest.approx([plain.pf, *plain.interval], rel=3e-3)
    result = run(method(), lambda x: scale * wavy(x))
    assert result.converged and result.pf == pytest.approx(pf_of_the_pool(result), rel=0.035)


@pytest.mark.parametrize(
    ("name", "kind", "stop", "limit"),
    [("u", U, tr.UStop(), -2.0), ("eff", EFF, tr.EFFStop(), 1e-3)],
)
def test_the_customary_stops_end_as_soon_as_they_hold(name, kind, stop, limit):
    result = run(method(name, stopping=stop))
    earlier = run(method(name, stopping=stop), max_calls=result.n_calls - 1)
    last, before = (kind(r.model)(r.pool.x[:, None]).max() for r in (result, earlier))
    assert result.converged and last <= limit < before


def test_a_growing_pool_reaches_a_sampling_variation_of_five_per_cent():
    def g(x):
        return 2 - x[:, 0]

    result = run(method(pool=tr.MonteCarloPool(500, grow=True)), g)
    assert 0.025 < ((1 - result.pf) / (result.pf * len(result.pool.x))) ** 0.5 < 0.05
    assert_right(result, stats.norm.sf(2), rtol=0.11)


def test_a_pool_without_failures_is_a_status_and_never_a_converged_zero():
    result = run(method(), lambda x: 20 + x[:, 0])
    assert (result.status, result.converged) == ("no_failure_found", False)
    assert result.interval[1] > 0 and result.n_calls < 80


def test_a_users_botorch_model_can_be_the_surrogate():
    def build(X, Y):
        model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-5), input_transform=Normalize(2))
        model.covar_module.lengthscale = X.new_tensor([0.25, 1.0])
        return model

    result = run(method(surrogate=build), max_calls=24, batch_size=4)
    assert isinstance(result.model, SingleTaskGP)
    assert result.pf == roughly(pf_of_the_pool(result))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"method": tr.paper_method("best")}, "wco, sur, nco"),
        (lambda: {"method": tr.paper_method(batch="mean")}, "mmse, mape, mmae"),
        (lambda: {"method": tr.paper_method(pool_size=5)}, "at least"),
        (lambda: {"method": tr.paper_method(pool_size=10**12)}, "memory"),
        (lambda: {"method": "wco"}, "paper_method"),
        (lambda: {"method": tr.Method(pool=1000)}, "MonteCarloPool"),
        (lambda: {"method": tr.Method(surrogate=tr.FixedKriging("rbf"))}, "matern52"),
        (lambda: {"method": tr.Method(stopping=tr.UStop(-1))}, "positive"),
        (lambda: {"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_settings_are_refused_before_any_call(options, message):
    calls = []
    with pytest.raises((ValueError, TypeError), match=message):
        tr.analyze(lambda x1, x2: calls.append(x1), INPUTS, **options())
    assert not calls


def test_a_surrogate_that_is_sure_of_failures_it_has_not_seen_evaluates_one_and_stops():
    method, inputs = tr.paper_method("wco", pool_size=1000), tr.Inputs.standard_normal(2)
    result = tr.analyze(lambda x1, x2: 2.5 - x1, inputs, method=method, seed=0, max_calls=40)
    assert result.converged
    assert (result.y <= 0).any()
    assert result.pf == pytest.approx(float((result.pool.x[:, 0] >= 2.5).double().mean()), rel=0.01)

"""One code path for every device.

With `meta` as torch's default device, a tensor that is made without a device holds no values and
fails at its first use. The tests that take `cuda` run on the simulated device, and also on a real
one where there is one.
"""

from dataclasses import astuple, replace
from functools import cache

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import IIDNormalSampler
from scipy.stats import qmc

import torchrel as tr
from benchmarks.gpu.counts import Case, count_steps
from tests.acquisition.test_functions import every_kind, every_rule, make
from tests.models.reference import points, wavy, wavy_data
from tests.truth import assert_agrees, roughly

INPUTS = tr.Inputs(
    {"R": tr.LogNormal(mean=3, cov=0.15), "S": tr.Gumbel(mean=1.8, std=0.35), "k": 1.0},
    correlation={("R", "S"): 0.3},
)
X, Y = wavy_data()
POOL = points(300, seed=1)

pytestmark = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")


def margin(x):
    return x[:, 2] * x[:, 0] - x[:, 1]


def margins(x):
    return torch.stack([margin(x), 7 - x[:, 0] * x[:, 1] / 1.3], 1)


def crashing(x):
    return margin(x).masked_fill(x[:, 1] > 2.6, torch.nan)


PAPER = tr.paper_method(pool_size=1000)
LOOPS = {
    "paper": (margin, {"method": PAPER}),
    "paper system": (margins, {"method": PAPER, "system": "series"}),
    "paper eff": (margin, {"method": tr.paper_method("eff", batch="mmae", pool_size=1000)}),
    "growing": (margin, {"method": replace(PAPER, pool=tr.MonteCarloPool(500, grow=True))}),
    "default": (margin, {}),
    "default system": (margins, {"system": "parallel"}),
}
# These take long to converge, and have been through their own code after a few rounds.
BEGINNINGS = {
    "pass or fail": (lambda x: margin(x).sign(), {}),
    "noise": (margin, {"noise": 0.05}),
    "scatter": (lambda x: margin(x) + 0.2 * (1e4 * x[:, 0]).sin(), {"noise": "aleatory"}),
    "failed runs": (crashing, {"on_error": "failure"}),
    "time limit": (lambda x: x[:, 0].clamp(max=3.5) - 0.3 * x[:, 1] - 1.5, {}),
    "censored array": (
        lambda x: (margin(x)[:, None] + x.new_tensor(range(9)) / 9).clamp(0, 2),
        {"system": "series"},
    ),
    "no failure": (lambda x: 1 + x[:, 0], {}),
    "array": (
        lambda x: x[:, :1] * x.new_tensor(range(300, 600)) / 300 - x[:, 1:2],
        {"system": "series"},
    ),
    "bounds": (margin, {"bounds": {"R": (1.2, None)}}),
    "gradients": (lambda x: margins(x).amin(1), {"gradient": "autograd"}),
    "gradients of an array": (
        lambda x: x[:, :1] * x.new_tensor(range(12, 24)) / 12 - x[:, 1:2],
        {"system": "series", "gradient": "autograd"},
    ),
}


def analyze(g, options, device, max_calls=100):
    return tr.analyze(
        g, INPUTS, vectorized=True, batch_size=3, rtol=0.15, max_calls=max_calls, seed=0,
        device=device, **options,
    )  # fmt: skip


@cache
def sampled_pf(g, system):
    u = torch.special.ndtri(torch.from_numpy(qmc.Sobol(2, rng=0).random(2**19)))
    values = g(INPUTS.to_physical(u)).reshape(len(u), -1)
    return float(
        ((values.amax(1) if system == "parallel" else values.amin(1)) <= 0).double().mean()
    )


@pytest.mark.parametrize(("g", "options"), LOOPS.values(), ids=LOOPS)
def test_the_whole_loop_makes_no_tensor_on_the_default_device(g, options):
    with torch.device("meta"):
        result = analyze(g, options, "cpu")
        models = result.model.values() if "system" in options else [result.model]
        means = [model.posterior(POOL[:2]).mean for model in models]
    tensors = [result.X, result.y, result.pool.x, result.pool.weights, *means]
    assert result.converged and all(t.device.type == "cpu" for t in tensors)
    assert_agrees(result, sampled_pf(g, options.get("system")))


@pytest.mark.parametrize(("g", "options"), BEGINNINGS.values(), ids=BEGINNINGS)
def test_the_rarer_paths_make_no_tensor_on_the_default_device(g, options):
    with torch.device("meta"):
        result = analyze(g, options, "cpu", max_calls=22)
    assert result.n_iterations > 0 and result.X.device.type == "cpu"
    assert 0 <= result.interval[0] <= result.interval[1] <= 1


def criterion_values(kind, batch, device):
    model = tr.Kriging(X.to(device), Y.to(device), lengthscale=[0.8, 1.5], trend="quadratic")
    pool = POOL.to(device)
    return make(kind, model, pool, batch=batch, X_pending=pool[:2])(pool[2:20, None]).cpu()


def model_values(device):
    model, pool = tr.Kriging(X, Y, kernel="matern52").to(device).fit(), POOL.to(device)
    larger = model.condition_on_observations(pool[:2], wavy(pool[:2])[:, None])
    fantasy = model.fantasize(pool[:2], IIDNormalSampler(torch.Size([2]), seed=0))
    variances = fantasy.posterior(pool[2:5]).variance.flatten().tolist()
    return [*astuple(tr.moments.failure_moments(larger, pool)), *variances]


@every_kind
@every_rule
def test_criteria_make_no_tensor_on_the_default_device(kind, batch):
    with torch.device("meta"):
        values = criterion_values(kind, batch, "cpu")
    assert torch.equal(values, criterion_values(kind, batch, "cpu"))


def test_models_and_moments_make_no_tensor_on_the_default_device():
    with torch.device("meta"):
        values = model_values("cpu")
    assert values == model_values("cpu")


@every_kind
@every_rule
def test_criteria_on_cuda_agree_with_the_cpu(kind, batch, cuda):
    on_cpu, on_cuda = (criterion_values(kind, batch, device) for device in ("cpu", "cuda"))
    torch.testing.assert_close(on_cuda, on_cpu, rtol=1e-3, atol=1e-4 * on_cpu.abs().max().item())


def test_models_and_moments_on_cuda_agree_with_the_cpu(cuda):
    assert model_values("cuda") == pytest.approx(model_values("cpu"), rel=1e-3)


@pytest.mark.parametrize(("g", "options"), LOOPS.values(), ids=LOOPS)
def test_the_whole_loop_on_cuda_agrees_with_the_cpu(g, options, cuda):
    on_cpu, on_cuda = (analyze(g, options, device) for device in ("cpu", "cuda"))
    assert on_cuda.converged and on_cuda.X.is_cuda
    models = on_cuda.model.values() if "system" in options else [on_cuda.model]
    tensors = [on_cuda.y, on_cuda.pool.x, on_cuda.pool.weights, on_cuda.predict(on_cpu.X).value]
    assert all(tensor.is_cuda for tensor in [*tensors, *(model.lengthscale for model in models)])
    torch.testing.assert_close(on_cuda.X[:10].cpu(), on_cpu.X[:10])
    assert_agrees(on_cuda, on_cpu.pf)


@pytest.mark.parametrize(("g", "options"), BEGINNINGS.values(), ids=BEGINNINGS)
def test_the_rarer_paths_run_on_cuda(g, options, cuda):
    result = analyze(g, options, "cuda", max_calls=16)
    assert result.n_iterations > 0 and result.X.is_cuda
    assert 0 <= result.interval[0] <= result.interval[1] <= 1


def test_discrete_and_conditional_inputs_run_on_cuda_as_on_the_cpu(cuda):
    load = tr.Normal(mean=lambda R: 1.5 + 0.1 * R, std=0.35)
    inputs = tr.Inputs(
        {"R": INPUTS.variables["R"], "S": load, "k": tr.Discrete({1: 0.9, 0.8: 0.1})}
    )
    on_cpu, on_cuda = (
        tr.analyze(margin, inputs, vectorized=True, max_calls=11, seed=0, device=device)
        for device in ("cpu", "cuda")
    )
    assert on_cuda.pool.x.is_cuda and on_cuda.pf == roughly(on_cpu.pf)


def test_a_result_on_cuda_is_explained_as_on_the_cpu(cuda):
    on_cpu, on_cuda = (
        analyze(margin, {"method": PAPER}, device).explain() for device in ("cpu", "cuda")
    )
    assert dict(on_cuda.importance) == pytest.approx(dict(on_cpu.importance), abs=0.05)


@pytest.mark.parametrize("criterion", ["wco", "sur", "eff"])
def test_a_batch_that_is_scored_on_cuda_is_that_of_the_cpu(criterion, cuda, monkeypatch):
    monkeypatch.setattr("torchrel.acquisition.selection._MOST_HOST_POINTS", 0)

    def batch(device):
        method = tr.paper_method(criterion, pool_size=20_000)
        study = tr.Study(INPUTS, method=method, seed=0, device=device)
        x = study.ask(12)
        study.tell(x, margin(x))
        return study.ask(2).cpu()

    torch.testing.assert_close(batch("cuda"), batch("cpu"))


def test_a_users_model_and_criterion_get_tensors_on_the_device(cuda):
    seen = []

    def surrogate(u, y):
        seen.extend([u, y])
        return SingleTaskGP(u, y, input_transform=Normalize(2))

    def criterion(model, pool, weights):
        seen.extend([pool, weights, *model.parameters()])
        return tr.acquisition.U(model)

    method = replace(PAPER, surrogate=surrogate, criterion=criterion)
    result = analyze(margin, {"method": method}, "cuda", max_calls=15)
    assert result.n_calls == 15 and len(seen) > 4 and all(tensor.is_cuda for tensor in seen)


@pytest.mark.parametrize(
    "case",
    [Case("oscillator", 5), Case("corner_system", 2, batch_size=2), Case("fan", 2)],
    ids=["one", "system", "array"],
)
def test_a_step_of_the_default_method_makes_few_launches_and_syncs(case):
    launches, syncs = count_steps(case)
    assert min(launches) > 0 and max(launches) <= 1500 and max(syncs) <= 100


def test_a_wco_step_waits_no_more_often_on_a_larger_pool():
    small, large = (count_steps(Case("four_branch_6", 1, size))[1] for size in (10**5, 10**6))
    assert large[0] <= small[0]


def other_questions(device):
    options = {"vectorized": True, "batch_size": 3, "max_calls": 13, "seed": 0, "device": device}
    ranges = {"k": (0.8, 1.6)}
    tail = tr.exceedance(margin, INPUTS, 1e-2, side="lower", **options)
    curve = tr.sweep(margin, INPUTS, ranges, **options)
    best = tr.design(margin, INPUTS, ranges, cost=lambda k: k, target_beta=3, **options)
    assert {answer.X.device.type for answer in (tail, curve, best)} == {device}
    assert curve.at(best.cost).beta == pytest.approx(3, abs=0.2)
    assert tail.at(0).beta == pytest.approx(curve.at(1).beta, abs=0.2)


def test_the_other_questions_make_no_tensor_on_the_default_device():
    with torch.device("meta"):
        other_questions("cpu")


def test_the_other_questions_run_on_a_gpu(cuda):
    other_questions("cuda")

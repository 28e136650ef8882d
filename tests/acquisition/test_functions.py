import copy
import inspect
import pickle

import pytest
import torch
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from numpy.testing import assert_allclose

from tests.models.reference import kriging, points, stock_gp, tensor, wavy_data
from tests.simulated_cuda import SimulatedCuda
from torchrel import Inputs, Kriging, acquisition
from torchrel._base.devices import product_dtype
from torchrel.acquisition import LIF, REIF2, SUR, H, OptimalWCO, U
from torchrel.models.adapters.posteriors import model_on

POOL = points(120, seed=1)
BOUNDS = tensor([[-2.0, -2.0], [2.0, 2.0]])
WAITING = tensor([[0.4, 1.6], [-0.9, 0.3]])
MODELS = {
    "kriging": (kriging, torch.float64),
    "kriging float32": (kriging, torch.float32),
    "stock": (stock_gp, torch.float64),
    "stock transformed": (lambda: stock_gp(transforms=True), torch.float64),
    "stock float32": (lambda: stock_gp(torch.float32, transforms=True), torch.float32),
}

every_kind = pytest.mark.parametrize("kind", [getattr(acquisition, n) for n in acquisition.__all__])
every_model = pytest.mark.parametrize(("build", "dtype"), MODELS.values(), ids=MODELS)
every_rule = pytest.mark.parametrize("batch", ["mmse", "mape", "mmae"])
# BoTorch's advice on float32, and its optimiser's reports at kinks.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The model inputs are of type torch.float32", "ignore:Optimization failed"
)


def make(kind, model, pool=POOL, **options):
    if kind in (LIF, REIF2):
        return kind(model, Inputs.standard_normal(2).log_density, **options)
    return kind(model, pool, **options) if kind in (OptimalWCO, SUR) else kind(model, **options)


@every_kind
@every_model
def test_optimize_acqf_discrete_takes_the_best_point_and_then_another(kind, build, dtype):
    pool = POOL.to(dtype)
    function = make(kind, build(), pool)
    picks, values = optimize_acqf_discrete(function, 2, pool)
    assert picks.dtype == dtype and values.isfinite().all()
    assert torch.equal(picks[0], pool[function(pool[:, None]).argmax()])
    assert torch.pdist(picks) > 0.2 and function.X_pending is None


@every_kind
@every_model
def test_optimize_acqf_improves_on_its_starts(kind, build, dtype):
    function = make(kind, build(), POOL.to(dtype), X_pending=WAITING[:1].to(dtype))
    starts = tensor([[[-1.2, 0.6]], [[1.5, 1.0]]]).to(dtype)
    point, value = optimize_acqf(
        function, BOUNDS.to(dtype), q=1, num_restarts=2, batch_initial_conditions=starts,
        options={"maxiter": 3}, retry_on_optimization_warning=False,
    )  # fmt: skip
    assert point.shape == (1, 2) and value > function(starts).max()


def test_optimize_acqf_fills_a_batch_one_point_at_a_time():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        picks, _ = optimize_acqf(
            make(OptimalWCO, kriging()), BOUNDS, q=3, num_restarts=2, raw_samples=32,
            sequential=True, options={"maxiter": 10},
        )  # fmt: skip
    assert torch.pdist(picks).min() > 0.3


@every_kind
@pytest.mark.parametrize("batch", [None, "mmse", "mape", "mmae"])
@pytest.mark.parametrize("build", [kriging, stock_gp])
def test_gradients_are_finite_at_training_pending_and_pool_points(kind, batch, build):
    model = build()
    function = make(kind, model, **({"batch": batch, "X_pending": WAITING} if batch else {}))
    x = torch.cat([model.train_inputs[0][:3], WAITING, WAITING + 1e-9, POOL[:3], 1e3 * POOL[:1]])
    values = function(x.requires_grad_()[:, None])
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), x)[0].isfinite().all()


@every_kind
@pytest.mark.parametrize("pending", [0, 2])
def test_gradients_are_those_of_finite_differences(kind, pending):
    function = make(kind, kriging(), X_pending=WAITING[:pending])
    x, step = points(4, seed=5)[:, None].requires_grad_(), 1e-6 * points(4, seed=6)[:, None]
    (gradient,) = torch.autograd.grad(function(x).sum(), x)
    rise = (function(x + step) - function(x - step)).detach()
    assert_allclose(
        2 * (gradient * step).sum((1, 2)), rise, rtol=1e-3, atol=1e-4 * rise.abs().max().item()
    )


@every_kind
@every_rule
def test_a_batch_holds_no_neighbours_although_every_point_has_some(kind, batch):
    twins = torch.cat([POOL + 1e-3 * points(120, seed=seed) for seed in (2, 3, 4)])
    picks, _ = optimize_acqf_discrete(make(kind, kriging(), batch=batch), 4, twins)
    assert torch.pdist(picks).min() > 0.1


@every_kind
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_only_h_picks_by_the_units_of_g(kind, scale):
    plain, scaled = (
        make(kind, kriging(scale=s), X_pending=WAITING)(POOL[:, None]) for s in (1.0, scale)
    )
    assert scaled.isfinite().all()
    assert kind is H or torch.equal(scaled.topk(5).indices, plain.topk(5).indices)


@every_kind
def test_batch_shapes_copies_and_signatures_are_as_in_botorch(kind):
    function = make(kind, kriging())
    values = function(POOL[:6, None])
    assert_allclose(function(POOL[:6].view(2, 3, 1, 2)), values.view(2, 3))
    assert function(POOL[:1]).shape == (1,)
    for twin in (copy.deepcopy(function), pickle.loads(pickle.dumps(function))):
        assert torch.equal(twin(POOL[:6, None]), values)
    parameters = inspect.signature(kind).parameters
    assert (parameters["threshold"].default, parameters["batch"].default) == (0.0, "mmse")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: U(m)(POOL[None, :2]), "sequential=True"),
        (lambda m: U(m)(POOL[:, None, :1]), "n × 2"),
        (lambda m: U(m)(POOL[:, None] / 0), "NaN or infinity"),
        (lambda m: U(m, X_pending=POOL[:2, :1])(POOL[:, None]), "X_pending"),
        (lambda m: U(m, X_pending=POOL[:2] / 0)(POOL[:, None]), "X_pending"),
        (lambda m: U(m, batch="mean"), "mmse, mape, mmae"),
        (lambda m: U(m, fantasies=0), "positive integer"),
        (lambda m: U(m, fantasies=True), "positive integer"),
        (lambda m: U(m, batch="mape", fantasies=3), "Leave them out"),
        (lambda m: U(m, threshold=float("inf")), "threshold"),
        (lambda m: U(POOL), "BoTorch model"),
        (lambda m: LIF(m, POOL), "function of points"),
        (lambda m: LIF(m, lambda x: -x.square())(POOL[:, None]), "sum the logarithms"),
        (lambda m: OptimalWCO(m, POOL[:, None]), "N × d"),
        (lambda m: OptimalWCO(m, POOL, weights=POOL), "one value for each"),
        (lambda m: OptimalWCO(m, POOL, quadrature="simpson"), "arcsine"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(kriging())


@every_kind
@pytest.mark.parametrize("build", [kriging, stock_gp], ids=["kriging", "stock"])
def test_no_candidates_give_no_values(kind, build):
    function = make(kind, build(), X_pending=WAITING)
    assert function(POOL[:0, None]).shape == (0,)
    assert function(POOL.new_zeros(3, 0, 1, 2)).shape == (3, 0)


@pytest.mark.parametrize("kind", [OptimalWCO, SUR, U])
@pytest.mark.parametrize("name", ["kriging", "stock transformed"])
def test_to_moves_all_that_a_criterion_holds_there_and_back(kind, name):
    build = MODELS[name][0]
    function = make(kind, build(), X_pending=WAITING)
    expected = function(POOL[:9, None]).detach()
    with SimulatedCuda() as gpu:
        x = POOL[:9, None].cuda()
        function = make(kind, build(), X_pending=WAITING).to("cuda", torch.float64)
        assert function.X_pending.is_cuda
        gpu.reset()
        values = function(x).detach()
        assert values.is_cuda and gpu.waits["copy"] <= 2
        assert_allclose(values.cpu(), expected, rtol=1e-3, atol=1e-8)
        back = make(kind, model_on(build(), x.device), POOL.cuda(), X_pending=WAITING.cuda()).cpu()
        gpu.reset()
        assert_allclose(back(POOL[:9, None]).detach(), expected, rtol=1e-3, atol=1e-8)
        assert gpu.launches == gpu.syncs == 0


def with_four_pending(kind, batch, device):
    """Its values, where the pending points explain nearly all of each correlation."""
    pool = 1.5 * points(600, seed=2).to(device)
    model = Kriging(*wavy_data(8), lengthscale=6.0, variance=200.0).to(device)
    function = kind(model, pool, batch=batch)
    function.set_X_pending(pool[[3, 40, 77, 200]])
    return function(pool[:, None]).cpu()


@pytest.mark.parametrize("kind", [OptimalWCO, SUR])
@every_rule
def test_tf32_on_a_gpu_leaves_the_values_as_they_are(kind, batch):
    with SimulatedCuda():
        expected = with_four_pending(kind, batch, "cuda")
    with SimulatedCuda(tf32=True):
        values = with_four_pending(kind, batch, "cuda")
    assert (values - expected).abs().max() < 3e-3 * expected.max()


@pytest.mark.parametrize("kind", [OptimalWCO, SUR])
def test_autocast_and_coarse_cpu_products_leave_the_values_as_they_are(kind):
    expected = with_four_pending(kind, "mmse", "cpu")
    with torch.autocast("cpu"):
        assert torch.equal(with_four_pending(kind, "mmse", "cpu"), expected)
    torch.set_float32_matmul_precision("medium")
    try:
        assert product_dtype(expected.float()) == torch.float64
        values = with_four_pending(kind, "mmse", "cpu")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (values - expected).abs().max() < 0.02 * expected.max()

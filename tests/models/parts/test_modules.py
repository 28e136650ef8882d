"""GPyTorch's kernels and means, against a stock ExactGP."""

import copy
import pickle
import warnings

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch import kernels as gk
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior
from linear_operator.utils.warnings import NumericalWarning
from numpy.testing import assert_allclose
from scipy import optimize

import torchrel as tr
from tests.models.reference import assert_paths_match, data_of, joint, points, tensor, wavy_data
from torchrel import AutoKriging, FixedKriging, Kriging

X, Y = wavy_data(20)
NOISE = torch.full_like(Y, 1e-3)
NEW = 1.5 * points(7, seed=1)
KERNELS = {
    "rational quadratic": lambda: gk.ScaleKernel(gk.RQKernel(ard_num_dims=2)),
    "bare Matérn 1/2": lambda: gk.MaternKernel(nu=0.5),
    "Gaussian": lambda: gk.ScaleKernel(gk.RBFKernel()),
    "one input": lambda: gk.ScaleKernel(gk.RBFKernel(active_dims=[1])),
    "one input of the scale": lambda: gk.ScaleKernel(gk.RBFKernel(), active_dims=[1]),
    "sum": lambda: gk.ScaleKernel(gk.PeriodicKernel(active_dims=[0])) + gk.LinearKernel(),
    "product": lambda: gk.ScaleKernel(gk.MaternKernel() * gk.PolynomialKernel(2)),
}


def linear_mean(dim=2):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return LinearMean(dim)


MEANS = {"zero": ZeroMean, "constant": ConstantMean, "linear": linear_mean}


class Stock(gpytorch.models.ExactGP):
    def __init__(self, kernel, mean, x=X, y=Y, noise=NOISE):
        super().__init__(x, y[:, 0], FixedNoiseGaussianLikelihood(noise[:, 0]))
        self.covar_module, self.mean_module = copy.deepcopy((kernel, mean))
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def log_posterior(self):
        mll = ExactMarginalLogLikelihood(self.likelihood, self.train())
        return len(self.train_targets) * mll(self(*self.train_inputs), self.train_targets)

    def best_log_posterior(self):
        """By SciPy, from its present parameters."""
        free = [each for each in self.parameters() if each.requires_grad]

        def cost(values):
            torch.nn.utils.vector_to_parameters(tensor(values), free)
            value = -self.log_posterior()
            gradient = torch.autograd.grad(value, free)
            return value.item(), torch.cat([each.flatten() for each in gradient]).numpy()

        start = torch.nn.utils.parameters_to_vector(free).detach().numpy()
        return -optimize.minimize(cost, start, jac=True, method="L-BFGS-B").fun


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_posterior_is_that_of_a_stock_exact_gp(kernel, mean):
    kernel, mean = KERNELS[kernel](), MEANS[mean]()
    pool = points(1700, seed=2)
    with torch.no_grad(), warnings.catch_warnings():
        # GPyTorch warns as it factorises the terms of a sum.
        warnings.simplefilter("ignore", NumericalWarning)
        stock = Stock(kernel, mean).eval()
        expected, on_pool = stock(NEW), stock(pool)
    with torch.no_grad():
        model = Kriging(X, Y, NOISE, covar_module=kernel, mean_module=mean)
        found, (pool_mean, pool_std) = joint(model, NEW), model.marginals(pool)
        assert_allclose(found[0], expected.mean, atol=1e-5)
        assert_allclose(found[1], expected.covariance_matrix, atol=1e-6)
        assert_allclose(pool_mean, on_pool.mean, atol=1e-4)
        assert_allclose(pool_std, on_pool.stddev, rtol=1e-4)
    assert model.mean_module is mean and kernel in model.covar_module.modules()


def with_priors():
    base = gk.MaternKernel(ard_num_dims=2, lengthscale_prior=GammaPrior(3.0, 6.0))
    return gk.ScaleKernel(base, outputscale_prior=LogNormalPrior(0.0, 0.1))


def with_frozen_scale():
    kernel = gk.ScaleKernel(gk.RQKernel())
    kernel.raw_outputscale.requires_grad_(False)
    return kernel


def with_bounds():
    return gk.ScaleKernel(gk.MaternKernel(lengthscale_constraint=Interval(0.1, 0.5)))


@pytest.mark.parametrize(
    "build", [KERNELS["rational quadratic"], with_priors, with_frozen_scale, with_bounds]
)
def test_fit_finds_the_optimum_of_gpytorchs_own_objective(build):
    kernel = build()
    frozen = {name: p.item() for name, p in kernel.named_parameters() if not p.requires_grad}
    model = Kriging(X, Y, NOISE, covar_module=kernel, mean_module=linear_mean()).fit()
    ours = Stock(model.covar_module, model.mean_module).log_posterior().item()
    assert ours > Stock(build(), linear_mean()).best_log_posterior() - 0.3
    assert all(kernel.get_parameter(name).item() == value for name, value in frozen.items())


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_fit_with_modules_does_not_depend_on_the_units(scale):
    def fitted(x, y):
        return Kriging(
            x, y, covar_module=gk.RQKernel(ard_num_dims=2), mean_module=linear_mean()
        ).fit()

    units, rough = tensor([1e4, 1e-3]), Y + X[:, :1].abs()
    mean, std = fitted(X, rough).marginals(NEW)
    moved = fitted((X + 9) * units, (rough + 1000) * scale).marginals((NEW + 9) * units)
    assert ((moved[0] / scale - 1000 - mean).abs() < 0.5 * std).all()
    assert_allclose(moved[1] / scale, std, rtol=0.3)


def test_botorchs_tools_take_a_model_with_modules():
    def model():
        kernel = gk.MaternKernel(
            lengthscale_constraint=GreaterThan(0.025, transform=None, initial_value=1.0)
        )
        return Kriging(X, Y, NOISE, covar_module=gk.ScaleKernel(kernel), mean_module=ConstantMean())

    theirs, ours = model(), model().fit()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    assert_allclose(theirs.lengthscale, ours.lengthscale, rtol=0.15)
    assert_paths_match(ours, 3 * NEW)
    more = ours.condition_on_observations(NEW[:1], tensor([[5.0]]))
    assert more.posterior(NEW[:1]).mean.item() > 3 > ours.posterior(NEW[:1]).mean.item()
    assert_allclose(joint(pickle.loads(pickle.dumps(ours)), NEW)[1], joint(ours, NEW)[1])


def test_a_kernel_without_variance_at_a_point_still_fits():
    x = torch.cat([X, torch.zeros_like(X[:1])])
    model = Kriging(x, 1 + x[:, :1], covar_module=gk.LinearKernel()).fit()
    assert_allclose(model.marginals(NEW)[0], 1 + NEW[:, 0], atol=1e-5)


def test_modules_run_on_the_device_of_the_points(cuda):
    model = Kriging(X, Y, covar_module=KERNELS["sum"](), mean_module=linear_mean())
    expected = torch.stack(model.marginals(NEW))
    assert_allclose(torch.stack(model.marginals(NEW.cuda())).cpu(), expected)


def ripples(u):
    return 2.5 + torch.sin(9 * u[:, 0]) * torch.exp(torch.cos(9 * u[:, 0] + 1))


def periodic():
    kernel = gk.PeriodicKernel(active_dims=[0])
    kernel.period_length = 2 * torch.pi / 9
    return kernel


def test_a_rival_kernel_wins_where_it_suits_g_and_only_there():
    u, rival = 1.5 * points(30), periodic()
    before = copy.deepcopy(rival.state_dict())
    fitted, _ = AutoKriging(kernels=[gk.RQKernel(), rival]).fit(data_of(u, ripples(u)), None)
    assert "PeriodicKernel" in fitted.description
    assert (fitted.median(NEW) - ripples(NEW)).abs().max() < 0.05
    assert any(isinstance(each, gk.PeriodicKernel) for each in fitted.model().modules())
    torch.testing.assert_close(rival.state_dict(), before)
    smooth, _ = AutoKriging(kernels=[rival]).fit(data_of(u, u[:, 0].sin() * u[:, 1]), None)
    assert "PeriodicKernel" not in smooth.description


SURROGATES = {
    "fixed": lambda: FixedKriging(
        covar_module=KERNELS["rational quadratic"](), mean_module=linear_mean()
    ),
    "mean": lambda: FixedKriging(mean_module=ConstantMean()),
    "rivals": lambda: AutoKriging(kernels=[gk.RQKernel()]),
}


@pytest.mark.parametrize("name", SURROGATES)
def test_a_study_with_modules_resumes_exactly_when_they_are_passed_again(name, tmp_path):
    def step(study):
        x = study.ask(3)
        study.tell(x, 2.5 - x[:, 0] + 0.3 * x[:, 1].sin())

    def method():
        return tr.Method(surrogate=SURROGATES[name]())

    inputs = tr.Inputs.standard_normal(2)
    whole = tr.Study(inputs, method=method(), seed=0)
    with tr.Study(inputs, method=method(), seed=0, directory=tmp_path) as first:
        for _ in range(5):
            step(whole), step(first)
    with pytest.raises(ValueError, match=r"GPyTorch modules.*Pass method="):
        tr.Study.load(tmp_path)
    with tr.Study.load(tmp_path, method=method()) as resumed:
        assert torch.equal(resumed.ask(1), whole.ask(1))
        result = resumed.result()
    assert result.beta == pytest.approx(2.43, abs=0.1)
    assert isinstance(result.model.covar_module, gk.ScaleKernel)
    assert pickle.loads(pickle.dumps(result)).pf == result.pf
    # With another kernel, the stored fit does not apply, and the runs still do.
    other = tr.Method(surrogate=FixedKriging(covar_module=gk.MaternKernel()))
    with tr.Study.load(tmp_path, method=other) as changed:
        assert "MaternKernel" in changed.result().surrogate


def study_with(surrogate):
    return tr.Study(tr.Inputs.standard_normal(2), method=tr.Method(surrogate=surrogate))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Kriging(X, Y, covar_module=gk.RQKernel), "Kernel object"),
        (lambda: Kriging(X, Y, mean_module=gk.RQKernel()), "Mean object"),
        (lambda: Kriging(X, Y, kernel=gk.RQKernel()), "covar_module="),
        (lambda: Kriging(X, Y, kernel="matern32", covar_module=gk.RQKernel()), "not both"),
        (lambda: Kriging(X, Y, trend="linear", mean_module=ZeroMean()), "not both"),
        (lambda: Kriging(X, Y, variance=2.0, covar_module=gk.RQKernel()), "covar_module itself"),
        (lambda: Kriging(X, Y, covar_module=gk.RQKernel(ard_num_dims=3)), "2 inputs"),
        (lambda: Kriging(X, Y, covar_module=gk.RBFKernelGrad()), "one output"),
        (lambda: Kriging(X, Y, covar_module=gk.LinearKernel()).lengthscale, "no length scales"),
        (lambda: AutoKriging(kernels=gk.RQKernel()), "list of GPyTorch kernels"),
        (lambda: study_with(AutoKriging([gk.RQKernel(active_dims=[2])])), r"kernels\[0\]"),
        (lambda: study_with(FixedKriging(mean_module=linear_mean(3))), "mean_module"),
    ],
)
def test_a_module_that_cannot_serve_is_refused_at_once(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

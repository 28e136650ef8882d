"""Dense transcriptions of the paper's equations, and the small models that tests share."""

import itertools

import numpy as np
import torch
from botorch import settings
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from scipy import special, stats

from torchrel import Kriging
from torchrel._base.observations import Observations
from torchrel.models.gp.training import TrainingData


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def points(n, dim=2, seed=0):
    return tensor(np.random.default_rng(seed).standard_normal((n, dim)))


def data_of(u, y, noise=None, **options):
    """`noise` is as in a study: a standard deviation, "estimate" or None."""
    variances = torch.full_like(y, noise**2) if isinstance(noise, float) else None
    return TrainingData(Observations(u, y, variances), noise is not None, **options)


def wavy(x):
    return 1.2 - x[..., 1] + torch.sin(2 * x[..., 0])


def wavy_data(n=12, seed=0):
    x = 1.5 * points(n, seed=seed)
    return x, wavy(x).unsqueeze(-1)


def kriging(n=12, scale=1.0):
    """Unsure of much of the plane, and well conditioned."""
    x, y = wavy_data(n)
    return Kriging(x, scale * y, lengthscale=[0.8, 1.5], variance=2 * scale**2)


def stock_gp(dtype=torch.float64, transforms=False):
    """A SingleTaskGP with about the posterior of `kriging`."""
    x, y = (part.to(dtype) for part in wavy_data())
    with settings.validate_input_scaling(False):
        model = SingleTaskGP(
            x,
            y,
            torch.full_like(y, 1e-3),
            input_transform=Normalize(2) if transforms else None,
            outcome_transform=Standardize(1) if transforms else None,
        )
    span = x.amax(0) - x.amin(0) if transforms else 1.0
    model.covar_module.lengthscale = x.new_tensor([0.8, 1.5]) / span
    return model.eval()


def correlation(kernel, a, b, lengthscale):
    r = np.linalg.norm((a[:, None] - b[None]) / lengthscale, axis=-1)
    if kernel == "gaussian":
        return np.exp(-(r**2) / 2)
    if kernel == "matern32":
        return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    return (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)


def regressors(trend, x):
    degree = ("constant", "linear", "quadratic").index(trend)
    monomials = (
        columns
        for order in range(degree + 1)
        for columns in itertools.combinations_with_replacement(range(x.shape[1]), order)
    )
    return np.column_stack([x[:, list(columns)].prod(1) for columns in monomials])


def dense_posterior(x, y, new, kernel, trend, lengthscale, variance, noise=0.0):
    """Eq. 7 and 12 to 14, with explicit inverses."""
    x, y, new = (np.asarray(part) for part in (x, y, new))
    R_inv = np.linalg.inv(
        correlation(kernel, x, x, lengthscale) + np.eye(len(x)) * noise / variance
    )
    F, F_new = regressors(trend, x), regressors(trend, new)
    r = correlation(kernel, x, new, lengthscale)
    gram_inv = np.linalg.inv(F.T @ R_inv @ F)
    beta = gram_inv @ F.T @ R_inv @ y
    u = F.T @ R_inv @ r - F_new.T
    prior = correlation(kernel, new, new, lengthscale)
    mean = F_new @ beta + r.T @ R_inv @ (y - F @ beta)
    return mean, variance * (prior + u.T @ gram_inv @ u - r.T @ R_inv @ r)


def joint(model, x):
    with torch.no_grad():
        normal = model.posterior(x).distribution
        return normal.mean.numpy(), normal.covariance_matrix.numpy()


def assert_paths_match(model, x):
    """Pathwise samples have the posterior's moments, up to sampling error and random features."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        values = torch.cat([draw_matheron_paths(model, torch.Size([100]))(x) for _ in range(8)])
    mean, covariance = joint(model, x)
    std = covariance.diagonal() ** 0.5
    assert (np.abs(values.mean(0).numpy() - mean) < 0.2 * std).all()
    assert np.allclose(values.std(0).numpy(), std, rtol=0.25)


def exact_indicator_covariance(h, k, rho):
    """Φ₂ − ΦΦ by Owen's T function. Neither score may be zero."""
    rho = np.clip(rho, -1 + 1e-16, 1 - 1e-16)
    root = np.sqrt((1 - rho) * (1 + rho))
    owen = special.owens_t(h, (k - rho * h) / (h * root))
    owen = owen + special.owens_t(k, (h - rho * k) / (k * root))
    p, q = stats.norm.cdf(h), stats.norm.cdf(k)
    return (p + q) / 2 - owen - (h * k < 0) / 2 - p * q


def indicator_matrix(mean, covariance):
    """Σ_b of Eq. 35, for means … × N and covariances … × N × N."""
    std = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    score = -mean / std
    rho = covariance / std[..., None] / std[..., None, :]
    return exact_indicator_covariance(score[..., None], score[..., None, :], rho)


def normal_nodes(count, dim=1):
    """A product Gauss–Hermite rule for a standard normal vector: count^dim × dim, and weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=dim)))
    return nodes[index], (weights / weights.sum())[index].prod(1)


def observed(mean, covariance, count, innovations):
    """The joint normal of all but the last `count` points, once those take F sets of values."""
    gain = np.linalg.solve(
        np.linalg.cholesky(covariance[-count:, -count:]), covariance[-count:, :-count]
    )
    return mean[:-count] + innovations @ gain, covariance[:-count, :-count] - gain.T @ gain

"""Fits the GPyTorch modules of a `Kriging` by our Newton steps, and stores the result in them."""

import math
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from torchrel._base import HOST, Observations, to_device
from torchrel.models.adapters.modules import KernelTerms
from torchrel.models.gp import Form, TrainingData, maximum_likelihood
from torchrel.models.gp.likelihood import Likelihood
from torchrel.models.gp.trends import NO_TREND
from torchrel.models.parts.modules import MeanFunction, ModuleMean
from torchrel.models.parts.noise import Noise
from torchrel.models.parts.stationary import LOG_LENGTH_BOUNDS, Stationary

# A fit makes thousands of operations and waits on hundreds. Up to this many points each is too
# small for a GPU, so the host does them.
_MOST_HOST_POINTS = 1000


@torch.no_grad()
def fit_modules(
    kernel: Kernel, mean: Mean | str, observed: Observations, start: Kernel | None
) -> None:
    """`mean` is a module or the name of a trend. `start` is a kernel whose values to begin at."""
    noisy = observed.noise is not None and bool(observed.noise.any())
    device = HOST if len(observed) <= _MOST_HOST_POINTS else observed.x.device
    observed = to_device(observed if noisy else replace(observed, noise=None), device)
    own = KernelTerms.of(kernel, observed.x, trainable=True)
    first = own if start is None else KernelTerms.of(start, observed.x, trainable=True)
    training = TrainingData(
        observed,
        spaces={"physical": own.features},
        may_be_rounded=False,
        shortest_lengthscale=math.exp(LOG_LENGTH_BOUNDS[0]),
    )

    trend = mean if isinstance(mean, str) else NO_TREND
    form = Form(tuple(part for part, _ in own.terms), "physical", trend)
    thetas = [theta.clone() for _, theta in own.terms]
    for (part, _), theta, (other, theirs) in zip(own.terms, thetas, first.terms, strict=False):
        if isinstance(part, Stationary) and isinstance(other, Stationary):
            theta[: training.dim] = theirs[: training.dim]
        if type(part) is type(other) and len(theta) == len(theirs):
            theta.copy_(theirs)
    if observed.noise is not None and own.variance is not None:
        form = form.with_parts(Noise())
        thetas.append((observed.noise.mean() / (first.variance or own.variance)).log().view(1))
    if not isinstance(mean, str):
        form = form.with_parts(mean_part := ModuleMean.of(mean, training))
        thetas.append(torch.zeros_like(mean_part.origin))

    # Without a free output scale, all of the kernel's parameters are among those of its part.
    likelihood = Likelihood(form, training, False, 1.0 if own.variance is None else None)
    found = maximum_likelihood(likelihood, torch.cat(thetas), restart=start is None)
    own.store(found.thetas[: len(own.terms)])
    if own.variance is not None:
        kernel.outputscale = kernel.raw_outputscale.new_tensor(found.variance)
    if isinstance(fitted := found.equations.mean, MeanFunction):
        fitted.function.store(fitted.values, mean)

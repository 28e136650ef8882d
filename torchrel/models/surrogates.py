"""How a study turns the evaluations of one margin into a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel.models.fitting import maximum_likelihood, warrants_refit
from torchrel.models.forms import Form, check_kernel_and_trend
from torchrel.models.kriging import Kriging, Standardizer
from torchrel.models.likelihood import Likelihood, Point
from torchrel.models.posteriors import Field, field_of
from torchrel.models.process import Prior, Process
from torchrel.models.trends import basis_size
from torchrel.models.updates import LastFit, PoolCache
from torchrel.models.warps import NO_WARP, Warp

Memory = dict[str, Any]
"""What one step hands to the next. It is JSON-ready, so that a study can stop between any two."""

Features = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Samples:
    """Values `y` (n) of one margin at points `u` (n × d) of standard normal space."""

    u: Tensor
    y: Tensor
    noise: float | str | None = None
    """The deviation of the noise in `y`, "estimate", or None."""
    physical: Features | None = None
    """The map to scaled physical values, unless those are `u` itself."""

    def first(self, count: int) -> "Samples":
        return Samples(self.u[:count], self.y[:count], self.noise, self.physical)

    @property
    def known_noise(self) -> Tensor | None:
        if self.noise is None or isinstance(self.noise, str):
            return None
        return torch.full_like(self.y, self.noise**2)


@dataclass(frozen=True)
class Fitted:
    """A posterior whose sign is the margin's sign, over standard normal space."""

    field: Field
    description: str
    model: Callable[[], Model]
    """Builds the BoTorch model, which only a result needs."""
    warp: Warp | None = NO_WARP
    """From g to what the field models. None if it has learnt from the sign of g alone."""
    noise: float = 0.0
    """The variance of a further evaluation about the field."""
    rivals: tuple[tuple[float, Field], ...] = ()
    """Other posteriors that the data allow, with their probabilities."""
    last_fit: LastFit | None = None
    """For a process whose prior may outlast a step."""

    @staticmethod
    def of(form: Form, point: Point, u: Tensor, features: Features) -> "Fitted":
        prior = Prior(point.covariance, form.trend, point.variance, features)
        process = Process(prior, u, point.warped, point.noise)
        noise = float(torch.as_tensor(point.noise, device=u.device).mean())
        return Fitted(
            process, form.describe(), partial(Kriging._of, form, process), point.warp, noise
        )

    def through(self, cache: PoolCache) -> "Fitted":
        """The same posterior, at less cost on a pool that stays the same from step to step."""
        if self.last_fit is None:
            return self
        return replace(self, field=cache.view(cast(Process, self.field), self.last_fit))


@dataclass(frozen=True)
class FixedKriging:
    """Kriging of one form, in standard normal space, fitted by maximum likelihood.

    The length scales are fitted again when new data move their best values by a standard error.

    Args:
        kernel: "gaussian", "matern52" or "matern32".
        trend: "constant", "linear" or "quadratic".
        min_lengthscale: A lower bound, in deviations of the evaluated points.
    """

    kernel: str = "gaussian"
    trend: str = "constant"
    min_lengthscale: float = 0.05

    def __post_init__(self) -> None:
        check_kernel_and_trend(self.kernel, self.trend)
        if not 0 < self.min_lengthscale < 1000:
            raise ValueError(
                f"min_lengthscale must lie between 0 and 1000, got {self.min_lengthscale!r}."
            )

    def _least_points(self, dim: int) -> int:
        return basis_size(self.trend, dim) + 2

    def _form(self, samples: Samples) -> Form:
        return Form(self.kernel, self.trend, noisy=samples.noise is not None)

    def _fit(self, samples: Samples, memory: Memory) -> tuple[Fitted, Memory]:
        u, y = samples.u, samples.y
        # A fresh scan now and then frees the search from a mode that early data favoured.
        scanned = memory.get("scanned", 0)
        restart = len(y) >= 1.15 * scanned
        if not restart:
            likelihood, point, features = self._at(samples, memory)
            due = _may_have_moved(point, memory["checked"])
            if not (due and warrants_refit(likelihood, point, self.min_lengthscale)):
                memory = memory | {"checked": len(y)} if due else memory
                return self._fitted(samples, memory, point, features), memory
        features = Standardizer.of(u)
        start = u.new_tensor(memory["theta"]) if memory else None
        point = maximum_likelihood(
            self._form(samples), features(u), y, samples.known_noise, start,
            restart=restart, min_lengthscale=self.min_lengthscale,
        ).point  # fmt: skip
        memory = {"theta": point.theta.tolist(), "count": len(y), "checked": len(y)}
        memory["scanned"] = len(y) if restart else scanned
        return self._fitted(samples, memory, point, features), memory

    def _recall(self, samples: Samples, memory: Memory) -> Fitted:
        return self._fitted(samples, memory, *self._at(samples, memory)[1:])

    def _at(self, samples: Samples, memory: Memory) -> tuple[Likelihood, Point, Features]:
        """At the remembered parameters, whose units are those of the points that they had."""
        u, form = samples.u, self._form(samples)
        features = Standardizer.of(u[: memory["count"]])
        likelihood = Likelihood(form, features(u), samples.y, samples.known_noise, False)
        return likelihood, likelihood.at(u.new_tensor(memory["theta"])), features

    def _fitted(self, samples: Samples, memory: Memory, point: Point, features: Features) -> Fitted:
        then = partial(self._process, samples.first(memory["count"]), memory)
        fitted = Fitted.of(self._form(samples), point, samples.u, features)
        return replace(fitted, last_fit=LastFit(memory["count"], memory["theta"], then))

    def _process(self, samples: Samples, memory: Memory) -> Process:
        return cast(Process, self._recall(samples, memory).field)


def _may_have_moved(point: Point, checked: int) -> bool:
    """Whether the values after the first `checked` are many, or one of them was a surprise."""
    # Whitened in the order of evaluation, each residual is the error of a prediction.
    errors = point.residual[checked:]
    return len(errors) >= 0.03 * checked or bool((errors.square() > 2.5**2 * point.variance).any())


def _itself(model: Model) -> Model:
    return model


@dataclass(frozen=True)
class OwnModel:
    """A user's function from points (n × d) and values (n × 1) to a fitted BoTorch model."""

    build: Callable[[Tensor, Tensor], Model]

    def _least_points(self, dim: int) -> int:
        return 2

    def _fit(self, samples: Samples, memory: Memory) -> tuple[Fitted, Memory]:
        with torch.enable_grad():
            model = self.build(samples.u.clone(), samples.y.unsqueeze(1).clone())
        noise = samples.known_noise
        variance = 0.0 if noise is None else float(noise[0])
        return Fitted(
            field_of(model), type(model).__name__, partial(_itself, model), noise=variance
        ), {}

    def _recall(self, samples: Samples, memory: Memory) -> Fitted:
        return self._fit(samples, memory)[0]

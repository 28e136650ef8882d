"""The likelihood of a Kriging model's parameters, with analytic derivatives.

With P = K⁻¹ − K⁻¹F(FᵀK⁻¹F)⁻¹FᵀK⁻¹ and α = Py, the process variance is s² = yᵀα / ν and

    −log L = (ν/2) log s² + ½ log|K| + ½ log|FᵀK⁻¹F| − ν mean log T′(y) + constant,

where T is the warp that y has been through.

The restricted likelihood has ν = n − p. The plain one (Eq. 5) has ν = n and no third term.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.models.gp.forms import Form, ridge_unit
from torchrel.models.gp.kernels import Covariance, correlation, slope, squared_distance
from torchrel.models.gp.process import NUGGET, jittered_cholesky
from torchrel.models.gp.trends import basis
from torchrel.models.gp.warps import Warp


@dataclass(frozen=True)
class LikelihoodValue:
    """The likelihood at one θ, and the pieces that its derivatives use again."""

    theta: Tensor
    value: float
    variance: float
    noise: Tensor | float
    covariance: Covariance
    warp: Warp
    warped: Tensor
    factor: Tensor
    trend_directions: Tensor
    residual: Tensor
    r2: Tensor
    additive_r2: Tensor | None
    diagonal: Tensor
    """What the nugget and the noise add to the prior's variances, relative to the process's."""

    def kernel_without_terms(self, z: Tensor) -> Tensor:
        """The values' relative covariance at the coordinates `z`, were the terms known."""
        return replace(self.covariance, terms=None)(z, z) + torch.diag(self.diagonal)


class Likelihood:
    """Of `y` (n) at centred points `z` (n × d), where the form's `terms` have these columns.

    `noise` holds known noise variances (n). If their level is to be estimated, `noise_shape` may
    give their proportions.
    """

    def __init__(
        self,
        form: Form,
        z: Tensor,
        y: Tensor,
        noise: Tensor | None,
        restricted: bool,
        terms: Tensor | None = None,
        noise_shape: Tensor | None = None,
    ) -> None:
        self.form, self.z, self.y, self.known_noise = form, z, y, noise
        self.restricted = restricted
        n, self.dim = z.shape
        self.layout = form.layout(self.dim)
        self._basis = basis(form.trend, z)
        self._freedom = max(n - self._basis.shape[1], 1) if restricted else n
        self._noise_level = 0.0 if noise is None else float(noise.mean())
        shape = noise_shape if noise is None else noise
        self._noise_shape = torch.ones_like(y) if shape is None else shape / float(shape.mean())
        groups = () if terms is None else terms.split(form.term_sizes(self.dim), 1)
        self._term_grams = torch.stack([group @ group.T for group in groups]) if groups else None
        self._gram = z @ z.T / self.dim if form.linear else None
        self._gaps = (z.T.unsqueeze(2) - z.T.unsqueeze(1)).square() if form.additive else None
        # The median, since a steep g has a few values that dwarf the rest.
        self._scale = float(y.abs().median()) or float(y.abs().max()) or 1.0
        self._least_c = float(Warp.least_c(form.warp, y))

    def at(self, theta: Tensor) -> LikelihoodValue:
        form, covariance = self.form, self.form.covariance(theta, self.dim)
        scaled = covariance.scaled(self.z)
        r2 = squared_distance(scaled, scaled)
        matrix = correlation(form.kernel, r2)
        additive_r2 = None
        if self._gram is not None and covariance.linear is not None:
            matrix.addcmul_(self._gram, covariance.linear)
        if self._gaps is not None and covariance.additive is not None:
            additive_r2 = self._gaps / theta[self.layout["additive_lengthscale"]].mul(2).exp().view(
                -1, 1, 1
            )
            matrix.addcmul_(correlation(form.kernel, additive_r2).mean(0), covariance.additive)
        if self._term_grams is not None and covariance.terms is not None:
            matrix += (self._term_grams * covariance.terms.view(-1, 1, 1)).sum(0)
        diagonal = NUGGET * matrix.diagonal()
        matrix.diagonal().mul_(1 + NUGGET)
        ratio = self._parameter(theta, "noise")
        if form.noisy:
            matrix.diagonal().add_(self._noise_shape, alpha=ratio)
            diagonal.add_(self._noise_shape, alpha=ratio)
        factor = jittered_cholesky(matrix)

        warp = Warp()
        if "warp" in self.layout:
            warp = Warp(form.warp, self._least_c + self._scale * self._parameter(theta, "warp"))
        warped = warp(self.y)
        whitened = torch.linalg.solve_triangular(
            factor, torch.cat([self._basis, warped.unsqueeze(1)], 1), upper=False
        )
        directions, triangle = torch.linalg.qr(whitened[:, :-1])
        residual = whitened[:, -1] - directions @ (whitened[:, -1] @ directions)
        # The floor gives data that the trend explains exactly a small variance in place of none.
        misfit = float(residual @ residual) + 1e-24 * (self._scale / warp.c) ** 2
        variance = misfit / self._freedom
        if self.known_noise is not None:
            variance = self._noise_level / ratio
        log_terms = factor.diagonal().log().sum() - self._freedom * warp.log_slope(self.y)[0].mean()
        if self.restricted:
            log_terms += triangle.diagonal().abs().log().sum()
        value = 0.5 * (self._freedom * math.log(variance) + misfit / variance) + float(log_terms)
        noise = self._noise_shape * (ratio * variance) if form.noisy else 0.0
        pieces = (warped, factor, directions, residual, r2, additive_r2, diagonal)
        return LikelihoodValue(theta, value, variance, noise, covariance, warp, *pieces)

    def _parameter(self, theta: Tensor, name: str) -> float:
        return math.exp(theta[self.layout[name].start]) if name in self.layout else 1.0

    def derivatives(self, point: LikelihoodValue) -> tuple[Tensor, Tensor]:
        """The gradient of −log L in θ, and the average information, which stands for the Hessian.

        The information is ½ vᵢᵀPvⱼ / s² with vᵢ = (∂K/∂θᵢ) α (Gilmour, Thompson and Cullis 1995).
        It is never negative, and costs no more than the gradient.
        """
        eye = torch.eye(len(self.y), dtype=self.y.dtype, device=self.y.device)
        root = torch.linalg.solve_triangular(point.factor, eye, upper=False)
        projected = root - point.trend_directions @ (point.trend_directions.T @ root)
        deviation = math.sqrt(point.variance)
        alpha = point.residual @ root / deviation
        inverse = projected.T @ projected if self.restricted else root.T @ root
        # The gradient is ½ Σ weights ∘ ∂K/∂θ.
        weights = torch.addr(inverse, alpha, alpha, alpha=-1)

        covariance, z = point.covariance, self.z
        slopes = slope(self.form.kernel, point.r2).fill_diagonal_(0)
        weighted, driven = weights * slopes, slopes * alpha
        scaled = z / covariance.lengthscale
        parts = [_metric_part(scaled, scaled, weighted, driven)]
        if self._gram is not None and covariance.linear is not None:
            parts.append(_part((self._gram * covariance.linear).unsqueeze(0), weights, alpha))
        if point.additive_r2 is not None and covariance.additive is not None:
            r2, kernel = point.additive_r2, self.form.kernel
            changes = torch.cat([correlation(kernel, r2).sum(0, True), slope(kernel, r2) * r2])
            parts.append(_part(changes * (covariance.additive / self.dim), weights, alpha))
        for ridge in () if covariance.ridges is None else covariance.ridges:
            along = (z @ ridge).unsqueeze(1) * -ridge_unit(self.dim)
            parts.append(_metric_part(z, along, weighted, driven))
        if self._term_grams is not None and covariance.terms is not None:
            parts.append(_part(self._term_grams * covariance.terms.view(-1, 1, 1), weights, alpha))
        if self.form.noisy:
            parts.append(self._noise_part(point, weights, alpha))
        if "warp" in self.layout:
            parts.append(self._warp_part(point, alpha))

        gradients, vectors = zip(*parts, strict=True)
        whitened = torch.cat(vectors) @ projected.T
        if self.known_noise is None:
            # The variance is profiled out, and takes up any change along the residual.
            along = point.residual / (deviation * math.sqrt(self._freedom))
            whitened = whitened - torch.outer(whitened @ along, along)
        return torch.cat(gradients), 0.5 * whitened @ whitened.T

    def _noise_part(
        self, point: LikelihoodValue, weights: Tensor, alpha: Tensor
    ) -> tuple[Tensor, Tensor]:
        ratios = self._noise_shape * self._parameter(point.theta, "noise")
        gradient, vector = 0.5 * weights.diagonal() @ ratios, ratios * alpha
        if self.known_noise is not None:
            # The noise is fixed, so a larger ratio means a smaller process variance.
            gradient += 0.5 * (point.residual.square().sum() / point.variance - self._freedom)
            vector -= point.warped / math.sqrt(point.variance)
        return gradient.view(1), vector.unsqueeze(0)

    def _warp_part(self, point: LikelihoodValue, alpha: Tensor) -> tuple[Tensor, Tensor]:
        warp = point.warp
        log_slope, log_slope_change = warp.log_slope(self.y)
        c_change = warp.c - self._least_c
        change = self.y * log_slope.exp() * (-c_change / warp.c / math.sqrt(point.variance))
        gradient = alpha @ change - c_change * self._freedom * log_slope_change.mean()
        return gradient.view(1), -math.sqrt(2) * change.unsqueeze(0)


def _part(changes: Tensor, weights: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """Gradient entries and vectors v for a stack of matrices ∂K/∂θ."""
    return 0.5 * changes.flatten(1) @ weights.flatten(), changes @ alpha


def _metric_part(a: Tensor, b: Tensor, weighted: Tensor, driven: Tensor) -> tuple[Tensor, Tensor]:
    """The same for ∂K/∂θⱼ = slopes ∘ (aᵢⱼ − aₖⱼ)(bᵢⱼ − bₖⱼ), expanded so that none is formed.

    `weighted` is slopes ∘ weights, and `driven` is slopes with its columns times α.
    """
    both, of_b = a * b, driven @ b
    gradient = weighted.sum(0) @ both - (a * (weighted @ b)).sum(0)
    of_a = of_b if a is b else driven @ a
    return gradient, (both * driven.sum(1, True) - a * of_b - b * of_a + driven @ both).T

"""The discrete choices that define a Kriging model, and the layout of its parameters."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.gp.kernels import KERNELS, Covariance
from torchrel.models.gp.trends import TRENDS
from torchrel.models.gp.warps import WARPS

# From so many inputs on, they may be the terms of a series. A polynomial then has the products of
# those less than so far apart, with weights that halve after the inverse of these shares of all.
LEAST_SERIES, LAGS, DECAYS = 10, 5, (27.0, 9.0, 3.0, 0.0)


def ridge_unit(dim: int) -> float:
    """Entries of this size make a ridge with a length scale of about three."""
    return 0.3 / math.sqrt(dim)


@dataclass(frozen=True)
class Form:
    """Everything about a model that is chosen rather than fitted."""

    kernel: str = "gaussian"
    trend: str = "constant"
    linear: bool = False
    additive: bool = False
    warp: str = "none"
    space: str = "normal"
    noisy: bool = False
    ridges: int = 0
    tied: bool = False
    """Whether the length scales follow one rule, in place of each being free."""
    terms: str = ""
    """Further terms of a linear trend: "polynomial", "bend", "envelope" or "jump"."""
    pieces: int = 0
    """The planes of an envelope."""

    def describe(self) -> str:
        kernel = ("additive plus full " if self.additive else "") + KERNELS[self.kernel]
        trend = {
            "": f"{'linear' if self.linear else self.trend} trend",
            "polynomial": "polynomial trend",
            "envelope": f"the least of {self.pieces} planes as trend",
            "bend": "linear trend with a bend of its own",
            "jump": "linear trend with a jump",
        }[self.terms]
        kernel += " kernel" + " with tied length scales" * self.tied
        ridges = f" with {self.ridges} slanted direction{'s' * (self.ridges > 1)}" * (
            self.ridges > 0
        )
        noise = ", with noise" if self.noisy else ""
        return (
            f"Kriging of {WARPS[self.warp]} in {self.space} space, {kernel}{ridges}, {trend}{noise}"
        )

    def term_sizes(self, dim: int) -> tuple[int, ...]:
        """The columns in each group of terms that shares a prior variance."""
        sizes = {
            "polynomial": (dim, 1, 2, *[LAGS * len(DECAYS)] * (dim >= LEAST_SERIES), 2),
            "bend": (dim + 3,),
            "envelope": (*[1 + dim] * self.pieces, 1 + dim),
            "jump": (1, dim),
        }
        return sizes.get(self.terms, ())

    def layout(self, dim: int) -> dict[str, slice]:
        """Where each group lies in the vector θ, which holds logarithms, except for ridges."""
        sizes = {
            "lengthscale": dim,
            "linear": int(self.linear),
            "additive": int(self.additive),
            "additive_lengthscale": dim * self.additive,
            "ridges": dim * self.ridges,
            "terms": len(self.term_sizes(dim)),
            "noise": int(self.noisy),
            "warp": int(self.warp != "none"),
        }
        layout, start = {}, 0
        for name, size in sizes.items():
            if size:
                layout[name] = slice(start, start + size)
                start += size
        return layout

    def covariance(self, theta: Tensor, dim: int) -> Covariance:
        values = theta.exp()
        groups = {name: values[where] for name, where in self.layout(dim).items()}
        if self.ridges:
            groups["ridges"] = theta[self.layout(dim)["ridges"]].view(-1, dim) * ridge_unit(dim)
        groups.pop("noise", None)
        groups.pop("warp", None)
        return Covariance(self.kernel, **groups, term_sizes=self.term_sizes(dim))

    def theta(self, covariance: Covariance) -> Tensor:
        """The inverse of `covariance`."""
        parts = {name: p for name, p in vars(covariance).items() if isinstance(p, Tensor)}
        unit = ridge_unit(len(covariance.lengthscale))
        return torch.cat(
            [p.flatten() / unit if n == "ridges" else p.log() for n, p in parts.items()]
        )


def check_kernel_and_trend(kernel: str, trend: str) -> None:
    for what, name, known in (("kernel", kernel, KERNELS), ("trend", trend, TRENDS)):
        if name not in known:
            raise ValueError(f"Unknown {what} {name!r}. Choose one of: {', '.join(known)}.")

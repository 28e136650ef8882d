"""The discrete choices that define a Kriging model, and the layout of its parameters."""

from dataclasses import dataclass

from torch import Tensor

from torchrel.models.kernels import KERNELS, Covariance
from torchrel.models.trends import TRENDS
from torchrel.models.warps import WARPS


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

    @property
    def key(self) -> str:
        return "/".join(str(value) for value in vars(self).values())

    def describe(self) -> str:
        kernel = ("additive plus full " if self.additive else "") + KERNELS[self.kernel]
        trend = "linear" if self.linear else self.trend
        noise = ", with noise" if self.noisy else ""
        return (
            f"Kriging of {WARPS[self.warp]} in {self.space} space, "
            f"{kernel} kernel, {trend} trend{noise}"
        )

    def layout(self, dim: int) -> dict[str, slice]:
        """Where each group lies in the vector θ of the parameters' logarithms."""
        sizes = {
            "lengthscale": dim,
            "linear": int(self.linear),
            "additive": int(self.additive),
            "additive_lengthscale": dim * self.additive,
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
        groups.pop("noise", None)
        groups.pop("warp", None)
        return Covariance(self.kernel, **groups)


def check_kernel_and_trend(kernel: str, trend: str) -> None:
    for what, name, known in (("kernel", kernel, KERNELS), ("trend", trend, TRENDS)):
        if name not in known:
            raise ValueError(f"Unknown {what} {name!r}. Choose one of: {', '.join(known)}.")

"""The base classes of the parts that a Kriging model is made of.

A part is a frozen dataclass of discrete choices. Its continuous parameters are not stored in it:
they are its slice of the model's vector θ, which its methods take as `theta`. A part owns

- its parameters and their prior (`prior`),
- what it adds to the Kriging equations, with the derivatives (`contribute`, `derivatives`),
- its place in the search for the best form (`neighbours`, `penalty`, `borrowed`, `guesses`).

Every subclass in the package `models/parts` is found by the search. No list has to name it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from enum import Flag, IntEnum, auto
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchrel.models.gp.hyperprior import ParameterPrior
from torchrel.models.gp.training import Features, TrainingData

if TYPE_CHECKING:
    from torchrel.models.gp.forms import Form
    from torchrel.models.gp.likelihood import Equations, Sensitivities, Solution

PART_TYPES: dict[str, type["Part"]] = {}

STRUCTURE_PENALTY = 4.0
"""Log prior odds against a special structure. It extrapolates far, so a wrong one does harm."""
# The step in θ of a finite difference. A smaller one would let rounding errors through, since the
# inverse of a covariance matrix magnifies them up to 1e10 times.
_DIFFERENCE_STEP = 1e-4


class Slot(IntEnum):
    """A form has at most one part in each slot, and their parameters follow this order in θ."""

    KERNEL = auto()
    LINEAR = auto()
    EXTRA = auto()
    """A further term of the covariance, for a structure that the main kernel learns slowly."""
    NOISE = auto()
    WARP = auto()
    MEAN = auto()


Layout = dict[Slot, slice]
"""Where the parameters of each part lie in the vector θ."""

Derivatives = tuple[Tensor, Tensor]
"""The gradient of −log L in a part's p parameters, and their p × n information vectors.

`Sensitivities` defines both.
"""


class Effort(Flag):
    """What a fit needs beyond a few Newton steps from the parameters of a neighbouring form."""

    NONE = 0
    MORE_STEPS = auto()
    GUESSES = auto()
    """A second fit from `Part.guesses`, since the part may take over what the kernel explained."""
    PATIENCE = auto()
    """The fit must not be given up for a slow start."""


@dataclass(frozen=True)
class Part(ABC):
    """One piece of a Kriging model. Its fields must be plain numbers, strings or booleans."""

    slot: ClassVar[Slot] = Slot.EXTRA
    divides: ClassVar[bool] = False
    """Whether it divides the space into regions, with a kink or a jump of g between them."""

    def __init_subclass__(cls) -> None:
        PART_TYPES[cls.__name__] = cls

    @abstractmethod
    def phrases(self) -> dict[str, str]:
        """Its words in the description of a form, by topic.

        The topics "values", "kernel", "extra" and "trend" come first, and any others follow. Of two
        parts with the same topic, the one in the later slot is named.
        """

    def spec(self) -> tuple[Any, ...]:
        """Its type and choices as plain data, for the state that is kept between steps."""
        return type(self).__name__, *(getattr(self, f.name) for f in fields(self) if f.compare)

    @classmethod
    def restored(cls, choices: tuple[Any, ...], rivals: tuple["KernelPart", ...]) -> "Part":
        """The inverse of `spec`, given the user's own kernels."""
        return cls(*choices)

    # Parameters and the likelihood

    @abstractmethod
    def prior(self, form: "Form", training: TrainingData) -> ParameterPrior:
        """The bounds of its parameters and their Gaussian prior, which also fix their number."""

    @abstractmethod
    def prepare(self, form: "Form", training: TrainingData) -> Any:
        """What the next two methods need that does not depend on θ. It is computed once a fit."""

    @abstractmethod
    def contribute(self, theta: Tensor, prepared: Any, equations: "Equations") -> None:
        """Enter its share of the covariance, or its change of the values, in `equations`."""

    @abstractmethod
    def derivatives(self, theta: Tensor, prepared: Any, at: "Sensitivities") -> Derivatives:
        """The derivatives of the likelihood in its own parameters."""

    # The search

    @classmethod
    def neighbours(cls, form: "Form", training: TrainingData) -> Iterator["Form"]:
        """The forms that differ from `form` by having this type of part, or by its choices."""
        return iter(())

    @classmethod
    def restarts(cls, best: "Solution") -> Iterator["Form"]:
        """Forms to try afresh now and then, because no chain of better neighbours leads to them."""
        return iter(())

    def simplified(self) -> "Part | None":
        """What is left of it in a form that has no special structure."""
        return None if self.slot == Slot.EXTRA else self

    def penalty(self, training: TrainingData) -> float:
        """The log prior odds against a form that has it."""
        return STRUCTURE_PENALTY if self.slot == Slot.EXTRA else 0.0

    def is_like(self, other: object) -> bool:
        """Whether the parameters of the part `other` mean the same as its own."""
        return self == other

    def effort(self, neighbour: "Form") -> Effort:
        """What the fit needs if it starts from that neighbour."""
        return Effort.NONE if self.is_like(neighbour[self.slot]) else Effort.GUESSES

    def borrowed(self, default: Tensor, form: "Form", neighbour: "Solution") -> Tensor:
        """Starting values from the neighbour's fit, or `default` if none mean the same there."""
        return neighbour.theta_of(self.slot) if self.is_like(neighbour.form[self.slot]) else default

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        """Whole vectors θ to start from, as variations of the prior `mean`.

        A form takes those of its last part that offers any.
        """
        return []


@dataclass(frozen=True)
class KernelPart(Part):
    """A term of the prior covariance, relative to the process variance σ².

    Of the numerics, a subclass must give only `covariance`. The other methods have general
    versions, which a subclass replaces where it can be faster.
    """

    def inputs(self, z: Tensor) -> Tensor:
        """What its formula reads at the coordinates `z` (… × n × d), as … × n × F."""
        return z

    @abstractmethod
    def covariance(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """A new … × n × m matrix, for the inputs `a` (… × n × F) and `b` (… × m × F)."""

    def blocks(self, theta: Tensor, a: Tensor, b: Tensor, rows: int) -> Iterator[Tensor]:
        """The same matrix, `rows` rows at a time."""
        return (self.covariance(theta, block, b) for block in a.split(rows, -2))

    def variances(self, theta: Tensor, a: Tensor) -> Tensor:
        """The covariance of each row of `a` with itself, … × n."""
        each = a.unsqueeze(-2)
        return self.covariance(theta, each, each)[..., 0, 0]

    def smooth_within(self, theta: Tensor) -> Tensor | None:
        """The distances (d) over which a polynomial of low order reproduces it, if any."""
        return None

    def random_features(self, theta: Tensor, count: int, like: Tensor) -> Features:
        """A map φ from inputs such as `like` to about `count` features, for pathwise samples.

        E[φ(a)·φ(b)] is the covariance.
        """
        raise NotImplementedError(f"A {type(self).__name__} part has no pathwise samples.")

    def prepare(self, form: "Form", training: TrainingData) -> Tensor:
        return self.inputs(training.points[form.space])

    def contribute(self, theta: Tensor, prepared: Tensor, equations: "Equations") -> None:
        own = self.covariance(theta, prepared, prepared)
        equations.matrix = own if equations.matrix is None else equations.matrix.add_(own)

    def derivatives(self, theta: Tensor, prepared: Tensor, at: "Sensitivities") -> Derivatives:
        def matrix(values: Tensor) -> Tensor:
            # Autograd needs copies of tensors that were made in inference mode.
            return self.covariance(values, *[prepared.clone()] * 2)

        gradient = autograd(lambda values: 0.5 * (matrix(values) * at.weights.clone()).sum(), theta)
        # Autograd would need a pass for each point here. The vectors only shape the Newton step,
        # so finite differences are accurate enough.
        return gradient, differences(lambda values: matrix(values) @ at.alpha, theta)


def autograd(function: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """The gradient of a scalar `function` at `theta`."""
    with torch.inference_mode(False), torch.enable_grad():
        leaf = theta.detach().clone().requires_grad_()
        value = function(leaf)
        if not value.requires_grad:
            return torch.zeros_like(theta)
        return torch.autograd.grad(value, leaf, materialize_grads=True)[0]


def differences(function: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """Forward differences of a vector `function`, with a row for each entry of `theta`."""
    base = function(theta)
    rows = [function(theta + step) for step in torch.full_like(theta, _DIFFERENCE_STEP).diag()]
    return (torch.stack([base, *rows])[1:] - base) / _DIFFERENCE_STEP

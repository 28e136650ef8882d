"""A form: everything about a Kriging model that is chosen rather than fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

from torch import Tensor

from torchrel.models.gp.parts import PART_TYPES, KernelPart, Part, Slot
from torchrel.models.gp.training import UNWRAPPED, UNWRAPPED_PENALTY, TrainingData

FormSpec = tuple[str, tuple[tuple[Any, ...], ...]]
"""A form of the search as plain data: its space, and the spec of each part."""


@dataclass(frozen=True)
class Form:
    """The `parts` of a model in the order of their slots, and the `space` that they work in."""

    parts: tuple[Part, ...]
    space: str = "normal"
    trend: str = "constant"

    def __getitem__(self, slot: Slot) -> Part | None:
        return next((part for part in self.parts if part.slot == slot), None)

    @property
    def kernel(self) -> KernelPart:
        return cast(KernelPart, self.parts[0])

    @property
    def noisy(self) -> bool:
        return self[Slot.NOISE] is not None

    @property
    def divides(self) -> bool:
        """Whether it has a kink or a jump between regions."""
        return any(part.divides for part in self.parts)

    def with_parts(self, *parts: Part) -> "Form":
        """With `parts`, in place of any that have their slots."""
        by_slot = {part.slot: part for part in (*self.parts, *parts)}
        return replace(self, parts=tuple(by_slot[slot] for slot in sorted(by_slot)))

    def without(self, slot: Slot) -> "Form":
        return replace(self, parts=tuple(part for part in self.parts if part.slot != slot))

    @cached_property
    def simplified(self) -> "Form":
        """Without any special structure, so that another one can be tried in its place."""
        parts = (part.simplified() for part in self.parts)
        return replace(self, parts=tuple(part for part in parts if part is not None))

    def penalty(self, training: TrainingData) -> float:
        """The log prior odds against it."""
        of_space = UNWRAPPED_PENALTY * (self.space == UNWRAPPED)
        return of_space + sum(part.penalty(training) for part in self.parts)

    def describe(self) -> str:
        phrases = {"values": "g", "kernel": "", "extra": "", "trend": f"{self.trend} trend"}
        for part in self.parts:
            phrases |= part.phrases()
        model = f"Kriging of {phrases.pop('values')} in {self.space} space"
        return ", ".join(filter(None, [model, *phrases.values()]))

    def values(self, training: TrainingData) -> Tensor:
        """The values that it is fitted to, before any warp. They are negative where g fails."""
        return training.y - self.edge(training)

    def edge(self, training: TrainingData) -> float:
        """The level of g that divides failed from safe. Only smoothed rounding moves it from 0."""
        return training.failure_edge if self.noisy else 0.0

    def spec(self) -> FormSpec:
        return self.space, tuple(part.spec() for part in self.parts)

    @staticmethod
    def restored(spec: FormSpec, rivals: tuple[KernelPart, ...] = ()) -> "Form":
        """The inverse of `spec`, given the user's own kernels."""
        space, parts = spec
        return Form(tuple(PART_TYPES[part[0]].restored(part[1:], rivals) for part in parts), space)

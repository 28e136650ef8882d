"""The numerics of one step of a study, and the `Method` that chooses their parts."""

from torchrel import _preload  # noqa: F401

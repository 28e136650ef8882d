"""The criteria that pick the next run, as BoTorch acquisition functions and for a study."""

from torchrel import _preload  # noqa: F401
from torchrel.acquisition.functions import (
    EFF,
    FNEIF,
    LIF,
    REIF,
    REIF2,
    SUR,
    H,
    OptimalNCO,
    OptimalWCO,
    U,
)

__all__ = ["EFF", "FNEIF", "LIF", "REIF", "REIF2", "SUR", "H", "OptimalNCO", "OptimalWCO", "U"]

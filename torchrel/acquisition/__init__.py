"""BoTorch acquisition functions and batch rules."""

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

"""What all packages share: checks of arguments, devices, records, statuses and the warning.

Other packages import these names from here. Helpers for NumPy are in `arrays`.
"""

# This module only gathers names, so it uses none of its imports.
# ruff: noqa: F401

from torchrel._base.checks import check_count, finite, float_array, is_real
from torchrel._base.devices import HOST, block_size, product_dtype, to_device
from torchrel._base.observations import Gradients, Kind, Observations
from torchrel._base.state import State
from torchrel._base.status import MEANINGS, UNFINISHED, Status
from torchrel._base.subsystems import Subsystem
from torchrel._base.warning import Note, ReliabilityWarning, caller_level, warn

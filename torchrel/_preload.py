"""Imports linear_operator quietly, so that torchrel loads where warnings are errors.

It compiles functions with the deprecated `torch.jit.script` as it loads, which no user can mend.
"""

import warnings

# First, because the filters that torch installs would be undone with ours.
import torch  # noqa: F401

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r".*torch\.jit\.script", DeprecationWarning)
    import linear_operator  # noqa: F401

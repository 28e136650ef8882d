"""Imports linear_operator quietly, so that torchrel loads where warnings are errors.

It compiles functions with the deprecated `torch.jit.script` as it loads, which no user can mend.
Each package that uses GPyTorch or BoTorch imports this module first, since any of them may be the
first to be loaded.
"""

import warnings

# torch comes first, because the warning filters that it installs would be undone with ours.
import torch  # noqa: F401

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r".*torch\.jit\.script", DeprecationWarning)
    import linear_operator  # noqa: F401

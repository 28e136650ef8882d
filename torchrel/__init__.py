"""Failure probabilities of expensive models from few runs.

The names in `__all__`, here and in the four modules that it lists, are public; docs/api.md has
them all. Every other name and module path is internal.

Those names are loaded when the first of them is used. PyTorch takes seconds to import, and neither
the command's help nor a worker that only runs a solver needs it.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from torchrel._public import *  # noqa: F403
else:
    # Type checkers must not see these functions, or they would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        # Python asks for a private submodule here before it imports it, and tools probe for
        # attributes such as `__wrapped__`. Neither is a reason to load the package.
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("torchrel._public")
            for each in public.__all__:
                globals().setdefault(each, getattr(public, each))
            globals()["__all__"] = [*public.__all__, "__version__"]
        if name not in globals():
            raise AttributeError(f"module 'torchrel' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})

"""The libraries whose code a fingerprint takes on trust, by name and release.

Their functions compute from their arguments alone, and the pickle of one of their objects holds
its whole state. Neither can be assumed of other packages: a finite element library, for example,
may keep the model that a script has built in global variables of its compiled code.
"""

import importlib.util
import os
import sys
import sysconfig
from typing import Any

_PACKAGES = {"numpy", "scipy", "pandas", "torch", "torchrel", "matplotlib", "mpl_toolkits", "tqdm"}
# These parts of the standard library lead to foreign memory, a global precision, or any code.
_STATEFUL = {"ctypes", "decimal", "importlib", "inspect", "runpy", "pkgutil"}
_STANDARD = ("built-in", "frozen", sysconfig.get_path("stdlib"), f"{sys.base_prefix}{os.sep}DLLs")
# Py_TPFLAGS_DISALLOW_INSTANTIATION and Py_TPFLAGS_IMMUTABLETYPE, which no class statement sets.
_COMPILED_FLAGS = 1 << 7 | 1 << 8


def is_trusted(module: object) -> bool:
    """Whether the module of this name belongs to a trusted library."""
    package = str(module).partition(".")[0]
    if package not in sys.stdlib_module_names or package.lstrip("_") in _STATEFUL:
        return package in _PACKAGES
    # A user's own statistics.py or profile.py takes the place of the standard module.
    spec = importlib.util.find_spec(package)
    return spec is None or str(spec.origin).startswith(_STANDARD)


def is_compiled(cls: type) -> bool:
    """Whether a class is written in C or the like, so that its objects can hide their state."""
    allocates = getattr(vars(cls).get("__new__"), "__self__", None) is cls
    return allocates or bool(cls.__flags__ & _COMPILED_FLAGS)


def library_name(value: Any) -> str | None:
    """The name under which a trusted library defines this function or class, with its release."""
    if not callable(value) or hasattr(type(value), "__getattr__"):  # A proxy would answer anything.
        return None
    name, home = getattr(value, "__name__", None), getattr(value, "__module__", None)
    # SciPy's special functions, and the ufuncs of older NumPy, do not name their module.
    for module in [home] if home else ["numpy", "scipy.special"]:
        exported = getattr(sys.modules.get(module), "__dict__", {}).get(name) is value
        if is_trusted(module) and (exported or (isinstance(value, type) and is_compiled(value))):
            return f"{release(module)} {module}.{name}"
    return None


def release(module: str) -> str:
    """The release of a trusted module's package. The standard library has that of Python."""
    return str(getattr(sys.modules[module.partition(".")[0]], "__version__", sys.version_info[:2]))

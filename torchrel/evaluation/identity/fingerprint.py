"""A digest of everything that g can reach, which is the same in every process.

The walk follows g's code to the values, functions, classes and modules that it names, and those to
theirs. Comments, docstrings and line numbers are left out. Where it meets something that it cannot
read in full, the fingerprint says so, and an equal digest then proves nothing. Including too much
is harmless, because a different digest only leads to a few runs of stored points.
"""

import copyreg
import dis
import hashlib
import importlib
import logging
import os
import sys
import threading
import types
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import stats

from torchrel.evaluation.identity.libraries import is_compiled, is_trusted, library_name, release
from torchrel.evaluation.solver.external import ExternalSolver, setup_of
from torchrel.inputs import Inputs, spec

# The `repr` of these types is exact, and the same in every process.
_PLAIN = {type(None), bool, float, complex, str, range, torch.dtype, torch.device}
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# No value of g depends on what objects of these types hold.
_INERT = (*_LOCKS, logging.Logger, TypeVar, types.GenericAlias)
# Some of Python's own types cannot be pickled. These attributes hold all that they consist of.
_ATTRIBUTES = {
    types.MethodType: ("__func__", "__self__"),
    types.CellType: ("cell_contents",),
    property: ("fget", "fset", "fdel"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}
# What Python writes into modules and classes for its own use.
_BOOKKEEPING = {
    *("__doc__", "__annotations__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"),
    *("__builtins__", "__spec__", "__loader__", "__cached__", "__file__", "__path__"),
    *("__dict__", "__weakref__", "__warningregistry__"),
}
# Through these, code reads what the walk does not follow. `query` is that of a DataFrame.
_INDIRECT = {"eval", "exec", "globals", "input", "query", "parse_args", "parse_known_args"}
_INDIRECT |= {"__import__", "__globals__", "f_globals", "__subclasses__", "__doc__"}
_INDIRECT |= {"__annotations__", "get_type_hints"}
_LOOKUPS = ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
# Reading a larger file at each resume would be slow, so its size and time stand for its content.
_LARGEST_FILE = 100 * 2**20
# The walk takes about a second for so many objects, or for reading so many bytes.
_MOST_OBJECTS, _MOST_BYTES = 100_000, 2**30
# Once a part is opaque the digest is a mere label, which is not worth a walk through a library.
_MOST_OBJECTS_IF_OPAQUE = 1_000


class Fingerprint:
    """The fingerprint of g as it is now.

    Args:
        g: The user's model.
        outputs: Files that an `ExternalSolver` names in its command, but is known to write.

    Attributes:
        digest: A SHA-256 digest, in hexadecimal.
        opaque: The variables that lead to the first part that could not be read in full, or None.
        unread_files: The files of an `ExternalSolver` that are empty, missing or among `outputs`.
    """

    def __init__(self, g: object, outputs: Collection[str] = ()) -> None:
        self.opaque: str | None = None
        self.unread_files: set[str] = set()
        self._outputs = outputs
        self._path: list[str] = []  # The variables that lead from g to the present value.
        # The objects are kept alive, because Python gives the id of a freed one to another.
        self._seen: dict[int, tuple[int, object]] = {}
        with warnings.catch_warnings(action="ignore"):  # A look at a deprecated name warns.
            self.digest = self._text(g)

    def _variable(self, name: str, value: Any) -> str:
        """As `_text`, for a value that code reads by this name."""
        self._path.append(name)
        text = self._text(value)
        self._path.pop()
        return text

    def _mark_opaque(self, *last: str) -> None:
        # The first few names are the user's own. Later ones are usually inside a package.
        self.opaque = self.opaque or " → ".join([*self._path, *last][:3]) or "g itself"

    def _text(self, value: Any) -> str:
        """A text that stands for `value`, and differs if anything in it does."""
        if type(value) in _PLAIN:
            return ascii(value)
        if type(value) in (int, bytes):
            return hex(value) if type(value) is int else hashlib.sha256(value).hexdigest()
        # SciPy's distributions all hold NumPy's global generator, whose state is no part of g.
        is_global = value is stats.norm.random_state or value is sys.stdout or value is sys.stderr
        if is_global or issubclass(type(value), _INERT):
            return "irrelevant"
        if id(value) in self._seen:
            return f"object {self._seen[id(value)][0]}"
        if type(value) not in (tuple, frozenset):  # Whether equal constants are shared is chance.
            self._seen[id(value)] = len(self._seen), value
        try:
            if len(self._seen) > (_MOST_OBJECTS_IF_OPAQUE if self.opaque else _MOST_OBJECTS):
                raise OverflowError("There are too many objects.")
            texts = [self._text(part) for part in self._parts(value)]
        except Exception:  # Another package's object may raise anything when it is looked at.
            self._mark_opaque()
            return "opaque"
        texts = sorted(texts) if type(value) in (set, frozenset) else texts
        return hashlib.sha256(ascii([type(value).__name__, texts]).encode()).hexdigest()

    def _parts(self, value: Any) -> Any:
        """All that `value` consists of. Raises an exception if that cannot be told."""
        kind = type(value)
        if kind in (tuple, list, set, frozenset):
            return value
        if kind in (dict, types.MappingProxyType):
            return [*value, *value.values()]
        if value is os.getenv:
            return [os.environ]
        if name := library_name(value):
            if value.__name__ in _INDIRECT:
                raise TypeError("This function reads variables that no code names.")
            return [name]
        if kind in _ATTRIBUTES:
            return [getattr(value, name) for name in _ATTRIBUTES[kind]]
        if kind is types.FunctionType:
            return self._function(value)
        if issubclass(kind, types.ModuleType) and is_trusted(value.__name__):
            return [value.__name__, release(value.__name__)]
        if issubclass(kind, types.ModuleType | type):
            if issubclass(kind, type) and is_compiled(value):
                raise TypeError("The objects of a compiled class can hide their state.")
            members = [(k, v) for k, v in vars(value).items() if k not in _BOOKKEEPING]
            # `from numpy import *` defines its names in another order in each process.
            members.sort(key=lambda member: member[0] if member[0] in np.__all__ else "")
            return [kind, getattr(value, "__bases__", None), members]
        return self._instance(value)

    def _instance(self, value: Any) -> list[Any]:
        """The parts of an object. In general they are those that `pickle` would store."""
        kind = type(value)
        if kind is ExternalSolver:
            setup = setup_of(value)
            return [setup.settings, {k: self._file(path) for k, path in setup.files.items()}]
        if kind is Inputs:  # It fills caches when it is used.
            return [spec.describe(value)]
        if issubclass(kind, np.ndarray | torch.Tensor) and value.nbytes > _MOST_BYTES:
            raise OverflowError("The array is too large.")
        if issubclass(kind, torch.Tensor):  # Its pickle holds the address of its memory.
            return [kind, value.numpy(force=True), vars(value)]
        public = {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}
        reduce: Any = copyreg.dispatch_table.get(kind)
        pickled = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(pickled, str):  # That will do only for a library's own constant.
            home = kind.__module__
            if not is_trusted(home) or getattr(sys.modules[home], pickled) is not value:
                raise TypeError("The object is pickled by its name alone.")
            return [home, pickled]
        parts = [list(each) if isinstance(each, Iterator) else each for each in pickled]
        if not library_name(kind):  # The user's class may leave attributes out of its pickle.
            return [kind, parts, object.__getstate__(value)]
        # So does a DataFrame with those that the user has added. Private ones are its caches.
        return [parts, public]

    def _function(self, function: Any) -> list[Any]:
        """The parts of a function: its code, its defaults, and the variables that it reads."""
        steps = list(_instructions(function.__code__))
        held = [steps, function.__defaults__, function.__kwdefaults__, vars(function)]
        module = function.__globals__.get("__name__")
        if is_trusted(module) and function.__globals__ is vars(sys.modules[module]):
            # A library's wrapper, as from a decorator, has the user's function in its closure.
            return [*held, function.__closure__, release(module)]
        scope = function.__builtins__ | function.__globals__
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        read = [(name, cell.cell_contents) for name, cell in cells]
        for position, (operation, name) in enumerate(steps):
            if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
                read.append((name, scope.get(name)))
            elif operation == "IMPORT_NAME" and is_trusted(name) and steps[position - 2][1] == 0:
                importlib.import_module(name)  # The 0 above is the level of an absolute import.
                read += [(each, sys.modules[each]) for each in (name, name.partition(".")[0])]
            elif operation == "IMPORT_NAME" or (operation in _LOOKUPS and name in _INDIRECT):
                # Importing the user's module here would run its code, perhaps on the wrong machine.
                self._mark_opaque(name)
        # A library's variables, such as os.environ and sys.argv, count where the code names them.
        attributes = sorted({name for operation, name in steps if operation in _LOOKUPS})
        opened = set()
        for _, value in read:  # The list grows as submodules are found.
            is_module = type(value) is types.ModuleType
            if is_module and is_trusted(value.__name__) and value not in opened:
                opened.add(value)
                read += [(f"{value.__name__}.{a}", getattr(value, a, None)) for a in attributes]
        return [*held, function.__name__, [self._variable(*each) for each in read]]

    def _file(self, path: Path) -> Any:
        """What stands for the content of a solver's file or folder."""
        if path.is_dir():
            inside = sorted(each for each in path.iterdir() if each.name != "__pycache__")
            return {each.name: self._file(each) for each in inside}
        if str(path) in self._outputs or not path.is_file() or not (status := path.stat()).st_size:
            self.unread_files.add(str(path))
            return None
        if status.st_size > _LARGEST_FILE:
            return status.st_size, status.st_mtime_ns
        return hashlib.sha256(path.read_bytes()).hexdigest()


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """The parameters and operations of a function, and of the functions defined inside it."""
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    yield "parameters", (code.co_varnames, counts, code.co_flags, code.co_exceptiontable)
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            # In Python 3.11, `argval` lacks the keywords of a call, which are a constant.
            is_constant = step.opcode in dis.hasconst
            yield step.opname, code.co_consts[step.arg or 0] if is_constant else step.argval

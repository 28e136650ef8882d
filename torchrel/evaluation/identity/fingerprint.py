"""What a study remembers of g, to notice that it has changed without calling it.

A fingerprint covers g's code, that of the user's functions and classes that it uses, and the values
that they close over or read. It leaves out comments, docstrings and line numbers. A difference is
only a suspicion, which costs a run or two to settle, so in doubt a value is included.
"""

import argparse
import contextlib
import dis
import functools
import hashlib
import inspect
import os
import sys
import types
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchrel.evaluation.identity import digests
from torchrel.evaluation.solver.external import ExternalSolver, setup_of

Name = tuple[str, ...]
"""The way from g to a value, such as ("helper", "LIMITS", "stress")."""
_Parts = Iterator[tuple[Name, str]]

_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
# Bounds on time and on Python's stack, for a g that can reach a whole mesh of objects. Beyond the
# first, only the start of a long collection is looked at.
_MOST_OBJECTS, _DEEPEST = 100_000, 60
# A dict up to this size is a set of settings, each with a name; a larger one is one table.
_MOST_SETTINGS = 100
_FILES = "<files>"
# What Python writes into a class by itself, some of it only once the class is pickled.
_CLASS_LABELS = {"__doc__", "__module__", "__firstlineno__", "__slotnames__", "__annotations__"}
_WRAPPED = ("__wrapped__", "pyfunc")  # By functools, and by numpy.vectorize.
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}


@dataclass(frozen=True)
class Fingerprint:
    """A digest for each named part of g."""

    parts: Mapping[Name, str]

    @classmethod
    def of(cls, g: object) -> "Fingerprint":
        # An object that cannot be looked at must not stop a study.
        with contextlib.suppress(Exception):
            return cls(dict(_Walk(g).parts(g, ())))
        return cls({})

    def digest(self, state: Collection[Name] = ()) -> str:
        """One digest of all, but for what lies at or below the names in `state`."""
        state = set(state)
        kept = (
            (name, part)
            for name, part in self.parts.items()
            if not any(name[:length] in state for length in range(1, len(name) + 1))
        )
        return digests.of_repr(sorted(kept))

    def state(self, later: "Fingerprint") -> set[Name]:
        """What g changed by running, such as a counter, a log or a cache: no part of the model."""
        names = {name for name, _ in self.parts.items() ^ later.parts.items()}
        # A file may have been edited meanwhile. Only one that had no content is surely an output.
        return {name for name in names if name and not (_FILES in name and self.parts.get(name))}


class _Walk:
    """Visits each object that g can reach, once."""

    def __init__(self, g: Any) -> None:
        # Objects are held, since a freed one's id could come again.
        self._seen: dict[int, tuple[object, Name]] = {}
        function: Any = getattr(g, "__func__", g.func if isinstance(g, functools.partial) else g)
        with contextlib.suppress(Exception):
            function = inspect.unwrap(function)
        # The user's own package may be installed like any library.
        own = not isinstance(g, ExternalSolver | torch.nn.Module)
        self._home = _package(function) if own else ""

    def parts(self, value: Any, name: Name) -> _Parts:
        if (text := digests.as_text(value)) is not None:
            yield name, digests.of_repr(text)
        elif id(value) in self._seen and not isinstance(value, tuple | types.ModuleType):
            yield name, digests.of_repr(self._seen[id(value)][1])
        elif len(name) < _DEEPEST:
            self._seen[id(value)] = value, name
            # Another's object may raise anything when it is looked at, and must not stop a study.
            with contextlib.suppress(Exception):
                yield from self._inside(value, name)

    def _inside(self, value: Any, name: Name) -> _Parts:
        if isinstance(value, ExternalSolver):
            yield from self._solver(value, name)
        elif isinstance(value, types.FunctionType) and self._is_own(value):
            yield from self._function(value, name)
        elif isinstance(value, type) and self._is_own(value):
            members = {k: v for k, v in vars(value).items() if k not in _CLASS_LABELS}
            yield from self._named(members | {"<bases>": value.__bases__}, name)
        elif isinstance(value, types.MethodType):
            yield from self._named({"<method>": value.__func__, "<self>": value.__self__}, name)
        elif isinstance(value, functools.partial):
            given = {"<function>": value.func, "<arguments>": value.args}
            yield from self._named(given | value.keywords, name)
        elif isinstance(value, property | functools.cached_property):
            yield from self.parts(value.fget if isinstance(value, property) else value.func, name)
        elif _are_settings(value):
            yield from self._named(value, name)
        elif (data := digests.as_bytes(value)) is not None:
            yield name, hashlib.sha256(data).hexdigest()
        elif isinstance(value, Mapping) and value is not os.environ:
            yield from self._whole(((repr(digests.as_text(k)), v) for k, v in value.items()), name)
        elif isinstance(value, list | tuple | np.ndarray):
            items = value.flat if isinstance(value, np.ndarray) else value
            yield from self._whole(((str(k), item) for k, item in enumerate(items)), name)
        else:
            yield from self._object(value, name)

    def _object(self, value: Any, name: Name) -> _Parts:
        package = _package(value)
        if self._is_own(type(value)) or isinstance(value, _NAMESPACES):
            yield from self._named(_attributes(value) | {"<class>": type(value)}, name)
        elif isinstance(value, types.ModuleType | type) or hasattr(value, "__name__"):
            # A library's function stands by its name and release. It may wrap one of the user's.
            release = getattr(sys.modules.get(package), "__version__", None)
            yield name, digests.of_repr((package, value.__name__, str(release)))
            for wrapped in () if isinstance(value, types.ModuleType | type) else _WRAPPED:
                yield from self.parts(getattr(value, wrapped, None), (*name, wrapped))
        elif hasattr(value, "to_numpy"):  # A table, whose own attributes hold no plain values.
            labels = [str(label) for label in value.keys()]  # noqa: SIM118
            yield from self._whole([("labels", labels), ("values", value.to_numpy())], name)
        elif package not in sys.stdlib_module_names:  # Those are files, locks, loggers and so on.
            yield from self._whole(_attributes(value).items(), name)

    def _function(self, function: types.FunctionType, name: Name) -> _Parts:
        code = function.__code__
        steps = list(_instructions(code))
        yield (
            (*name, "<code>"),
            digests.of_repr([(op, digests.as_text(argument)) for op, argument in steps]),
        )
        read = {"<defaults>": function.__defaults__, **(function.__kwdefaults__ or {})}
        read |= {"<parameters>": code.co_varnames[: code.co_argcount], **vars(function)}
        for op, argument in steps:
            if op in ("LOAD_GLOBAL", "LOAD_NAME") and argument in function.__globals__:
                read[argument] = function.__globals__[argument]
            elif op == "IMPORT_NAME":
                yield (*name, _FILES, argument), digests.of_module(argument)
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It has no value yet.
                read[variable] = cell.cell_contents
        attributes = sorted({argument for op, argument in steps if op in _ATTRIBUTE_LOADS})
        yield from self._named(self._opened(read, attributes, ()), name)

    def _opened(
        self, values: Mapping[str, Any], attributes: list[str], within: tuple[object, ...]
    ) -> dict[str, Any]:
        """With each of the user's modules replaced by those of its members that the code names."""
        opened = dict(values)
        for key, module in values.items():
            if isinstance(module, types.ModuleType) and self._is_own(module):
                members = {a: vars(module)[a] for a in attributes if a in vars(module)}
                inner = {} if module in within else members
                opened[key] = self._opened(inner, attributes, (*within, module))
        return opened

    def _solver(self, solver: ExternalSolver, name: Name) -> _Parts:
        setup = setup_of(solver)
        self._home = self._home or _package(setup.read)
        yield from self._named({"<settings>": setup.settings, "read": setup.read}, name)
        for label, path in setup.files.items():
            yield (*name, _FILES, label), digests.of_path(path)

    def _named(self, values: Mapping[str, Any], name: Name) -> _Parts:
        for key, value in list(values.items()):
            yield from self.parts(value, (*name, key))

    def _whole(self, items: Iterable[tuple[str, Any]], name: Name) -> _Parts:
        """As one part, unless it holds code, whose own state must keep a name."""
        found = []
        for count, (key, value) in enumerate(items):
            if count >= _MOST_SETTINGS and len(self._seen) > _MOST_OBJECTS:
                break
            if callable(value):
                yield from self.parts(value, (*name, key))
            else:
                found += [(n[len(name) :], part) for n, part in self.parts(value, (*name, key))]
        if found:
            yield (*name, "<items>"), digests.of_repr(found)

    def _is_own(self, thing: object) -> bool:
        """Whether this is the user's code: from the package of g, or from no installed one."""
        package = _package(thing)
        if package in sys.stdlib_module_names and package != "__main__":
            return False
        if isinstance(thing, types.FunctionType):
            file = thing.__code__.co_filename
        else:
            file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or (package != "torchrel" and not digests.is_installed(file))


def _are_settings(value: Any) -> bool:
    is_small = isinstance(value, Mapping) and len(value) <= _MOST_SETTINGS
    return is_small and value is not os.environ and all(isinstance(key, str) for key in value)


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """What the code does, with the functions and comprehensions inside it."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        elif step.opname != "NOP":
            yield step.opname, step.argval


def _attributes(value: Any) -> dict[str, Any]:
    members = (member for kind in type(value).__mro__ for member in vars(kind).values())
    slots = (each.__name__ for each in members if isinstance(each, types.MemberDescriptorType))
    return {slot: getattr(value, slot, None) for slot in slots} | getattr(value, "__dict__", {})


def _package(thing: object) -> str:
    if isinstance(thing, types.FunctionType):
        module = thing.__globals__.get("__name__")  # A decorator copies the wrapped `__module__`.
    elif isinstance(thing, types.ModuleType):
        module = thing.__name__
    else:
        module = (thing if isinstance(thing, type) else type(thing)).__module__
    return str(module).partition(".")[0]

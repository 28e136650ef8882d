"""The record of a model in a third-party solver, and what several of the models share."""

import contextlib
import dataclasses
import inspect
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import torchrel as tr
from benchmarks.store import Record

REFERENCES = Path(__file__).with_name("references.json")


def stored_references() -> dict[str, Record]:
    return json.loads(REFERENCES.read_text(encoding="utf-8"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulator:
    """A model with the arguments that a user would give to `analyze`.

    Attributes:
        field: The field of engineering.
        solver: The third-party program that `g` runs.
        behaviour: What the response does, in a few words.
        g: Takes the inputs as keywords, and returns one margin or an array of them.
        options: The keywords of `analyze` that the model needs: `system` and `on_error`.
    """

    name: str
    field: str
    solver: str
    behaviour: str
    g: Callable[..., Any]
    inputs: tr.Inputs
    options: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def pf(self) -> float:
        """The reference, by importance sampling of `g` itself."""
        return stored_references()[self.name]["pf"]

    @property
    def standard_error(self) -> float:
        """The standard error of `pf`, in its units."""
        return stored_references()[self.name]["standard_error"]


class NotConverged(RuntimeError):
    """The solver found no solution."""


def with_headings(variables: Mapping[str, Any], *headings: str) -> tr.Inputs:
    """Inputs with angles in degrees, declared as periodic if the measured release can do so."""
    if "periodic" in inspect.signature(tr.Inputs).parameters:
        return tr.Inputs(variables, periodic=dict.fromkeys(headings, 360))
    return tr.Inputs(variables)


def numbered(name: str, count: int, distribution: Any) -> dict[str, Any]:
    """Independent inputs of one distribution, named `name1`, `name2` and so on."""
    return {f"{name}{i}": distribution for i in range(1, count + 1)}


def gather(name: str, values: Mapping[str, float]) -> np.ndarray:
    """The values of the inputs that `numbered` made, in their order."""
    count = sum(key.rstrip("0123456789") == name for key in values)
    return np.array([values[f"{name}{i}"] for i in range(1, count + 1)])


@contextlib.contextmanager
def input_file(text: str) -> Iterator[Path]:
    """A solver's input, in a temporary folder that can take its output too."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.inp"
        path.write_text(text, encoding="ascii")
        yield path


@cache
def opensees() -> Any:
    """OpenSeesPy, without the warnings that it prints for each step that fails."""
    import openseespy.opensees as ops

    ops.logFile(os.devnull, "-noEcho")
    return ops

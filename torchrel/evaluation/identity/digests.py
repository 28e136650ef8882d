"""Digests of plain values and of files, which are the same in every process."""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import marshal
import os
import site
import sysconfig
from datetime import date, timedelta
from enum import Enum
from numbers import Number
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch

_PLAIN = (type(None), Number, np.generic, str, bytes, range, slice, PurePath, Enum, date, timedelta)
# Reading a larger file on each resume is slow, so its size and time stand for it.
_LARGEST_READ = 100 * 2**20


def of_repr(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def as_text(value: Any) -> str | None:
    """A text that is the same in every process, for a value that holds nothing but data."""
    if isinstance(value, _PLAIN):
        return hex(value) if type(value) is int else repr(value)
    if isinstance(value, torch.Tensor):
        with contextlib.suppress(Exception):
            value = value.detach().cpu().to_dense().numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, set | frozenset):
        return repr(sorted(as_text(item) or "" for item in value))
    if type(value) is tuple and None not in (texts := [as_text(item) for item in value]):
        return repr(texts)
    return None


def as_bytes(value: Any) -> bytes | None:
    """The quick way through nested lists and dicts of numbers. Version 2 ignores identity."""
    with contextlib.suppress(ValueError):
        return marshal.dumps(value, 2) if type(value) in (list, dict) else None
    return None


def of_path(path: Path) -> str:
    """A digest, or nothing for a file that is missing or empty."""
    if path.is_dir():
        inside = sorted(each for each in path.rglob("*") if "__pycache__" not in each.parts)
        files = (each for each in inside if each.is_file())
        return of_repr([(each.relative_to(path).as_posix(), of_path(each)) for each in files])
    try:
        if (status := path.stat()).st_size > _LARGEST_READ or not path.is_file():
            return of_repr((status.st_size, status.st_mtime_ns))
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() if status.st_size else ""
    except OSError:
        return ""


def of_module(module: str) -> str:
    """The code of a module of the user's that a function imports when it runs."""
    with contextlib.suppress(ImportError, ValueError, OSError, SyntaxError):
        top, *inner = module.split(".")
        spec = importlib.util.find_spec(top)
        if spec and spec.origin and top != "torchrel" and not is_installed(spec.origin):
            file = Path(spec.origin)
            file = file.parent.joinpath(*inner).with_suffix(".py") if inner else file
            return of_repr(ast.dump(ast.parse(file.read_bytes())))
    return ""


def is_installed(file: str) -> bool:
    return file.startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return tuple(folder + os.sep for folder in folders)

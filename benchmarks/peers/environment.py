"""Pystra's own virtual environment: it is GPL and needs Python 3.12, so it stays out of ours."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

REQUIREMENT = "pystra[al]==2.0.0"
DIRECTORY = Path(__file__).parents[2] / ".venv-pystra"


def pystra_python(base_python: str | None = None) -> Path:
    """The interpreter of Pystra's environment, which is made from `base_python` on first use."""
    python = DIRECTORY / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    DIRECTORY.mkdir(exist_ok=True)
    with FileLock(DIRECTORY / "install.lock"):
        if not _succeeds(python, "import pystra, sklearn"):
            subprocess.run([_find_python(base_python), "-m", "venv", DIRECTORY], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", REQUIREMENT], check=True)
    return python


def _find_python(requested: str | None) -> str:
    for python in [requested] if requested else _installed_pythons():
        if _succeeds(python, "import sys; sys.exit(sys.version_info < (3, 12))"):
            return python
    cause = f"{requested!r} is not one" if requested else "none is on PATH or in pyenv"
    raise SystemExit(f"Pystra needs Python 3.12 or later, and {cause}. Name one with --python.")


def _installed_pythons() -> Iterator[str]:
    yield "python3.12"
    if pyenv := shutil.which("pyenv"):
        root = subprocess.run([pyenv, "root"], capture_output=True, text=True).stdout.strip()
        yield from map(str, Path(root).glob("versions/3.12*/bin/python"))


def _succeeds(python: str | Path, code: str) -> bool:
    try:
        return subprocess.run([python, "-c", code], capture_output=True).returncode == 0
    except OSError:
        return False

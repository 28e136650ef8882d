"""A virtual environment for each peer, so that neither it nor its licence enters ours."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

CHECKOUT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Peer:
    """A tool whose package is `name`, and whose runs `NAME_worker.py` makes."""

    name: str
    title: str
    requirements: tuple[str, ...]
    imports: str
    least_python: tuple[int, int]
    settings: tuple[str, ...]

    def python(self, base_python: str | None = None) -> Path:
        """The interpreter of its environment, which is made from `base_python` on first use."""
        directory = CHECKOUT / f".venv-{self.name}"
        python = directory / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        directory.mkdir(exist_ok=True)
        with FileLock(directory / "install.lock"):
            if not _succeeds(python, f"import {self.imports}"):
                subprocess.run([self._base(base_python), "-m", "venv", directory], check=True)
                install = [python, "-m", "pip", "install", "--quiet"]
                subprocess.run([*install, *self.requirements], check=True)
        return python

    def _base(self, requested: str | None) -> str:
        version = "{}.{}".format(*self.least_python)
        for python in [requested] if requested else _installed_pythons(version):
            if _succeeds(python, f"import sys; sys.exit(sys.version_info < {self.least_python})"):
                return python
        cause = f"{requested!r} is not one" if requested else "none is on PATH or in pyenv"
        raise SystemExit(
            f"{self.title} needs Python {version} or later, and {cause}. Name one with --python."
        )


PYSTRA = Peer(
    "pystra", "Pystra", ("pystra[al]==2.0.0",), "pystra, sklearn", (3, 12), ("default", "best")
)
OPENTURNS = Peer(
    "openturns", "OpenTURNS", ("openturns==1.28", "numpy"), "openturns, numpy", (3, 11), ("subset",)
)
PEERS = {peer.name: peer for peer in (PYSTRA, OPENTURNS)}


def _installed_pythons(version: str) -> Iterator[str]:
    yield sys.executable
    yield f"python{version}"
    if pyenv := shutil.which("pyenv"):
        root = subprocess.run([pyenv, "root"], capture_output=True, text=True).stdout.strip()
        yield from map(str, Path(root).glob(f"versions/{version}*/bin/python"))


def _succeeds(python: str | Path, code: str) -> bool:
    try:
        return subprocess.run([python, "-c", code], capture_output=True).returncode == 0
    except OSError:
        return False

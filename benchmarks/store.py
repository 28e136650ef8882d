"""Results of benchmark runs, kept as they finish so that a benchmark can resume."""

import contextlib
import json
import os
import platform
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"

# These stores lie in subfolders, which keeps the main one small.
_TOPICS = {
    "paper": ("paper_table", "paper_batches", "paper_variants"),
    "peers": ("pystra", "openturns", "peer_simulators"),
    "questions": ("verdicts", "curves", "surfaces", "designs", "stock", "evidence", "checks"),
}

Record = dict[str, Any]


@dataclass(frozen=True)
class Store:
    """One JSON line per finished run in `directory/name.jsonl`.

    The fields named in `key` identify a run; a later record of a run replaces an earlier one.
    Several processes may append at once.

        store = Store("table", key=("criterion", "seed"))
        run = {"criterion": "u", "seed": 0}
        if run not in store:
            store.append(run | measure(**run))
    """

    name: str
    key: tuple[str, ...]
    directory: Path = RESULTS

    @property
    def path(self) -> Path:
        topic = next((topic for topic, names in _TOPICS.items() if self.name in names), "")
        return self.directory / topic / f"{self.name}.jsonl"

    def records(self) -> list[Record]:
        """Every run on disk now, including those that other processes finished."""
        latest = {}
        for line in self._read().splitlines():
            # A line torn by a crash is a run that did not finish.
            with contextlib.suppress(json.JSONDecodeError):
                record = json.loads(line)
                latest[self.identity(record)] = record
        return list(latest.values())

    def __contains__(self, run: Mapping[str, Any]) -> bool:
        return self.identity(run) in map(self.identity, self.records())

    def append(self, record: Mapping[str, Any]) -> None:
        self.identity(record)  # A record without its key would break every later read.
        line = json.dumps(dict(record)).encode() + b"\n"
        if self._read()[-1:] not in (b"", b"\n"):
            line = b"\n" + line
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # One unbuffered write in append mode, so that two writers' lines never interleave.
        with self.path.open("ab", buffering=0) as file:
            file.write(line)

    def _read(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def identity(self, run: Mapping[str, Any]) -> str:
        return json.dumps([run[field] for field in self.key])


def hardware() -> str:
    """The processor, its number of cores and the system, in one line."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
                break
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{processor}, {cores} cores, {platform.system()}"


def commit_of(folder: Path) -> str | None:
    command = ["git", "-C", str(folder), "rev-parse", "--short", "HEAD"]
    with contextlib.suppress(OSError):
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    return None

"""What the benchmark programs share: options, clocks, and the loop over runs still to do."""

import argparse
import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import torch
from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits

import torchrel as tr
from benchmarks.store import RESULTS, Record, Store, commit_of, hardware


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {number}")
    return number


def base_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of the result files")
    return parser


def use_one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


@contextlib.contextmanager
def stopwatch() -> Iterator[Record]:
    """Fills the record it yields with the wall and the CPU seconds of the block."""

    def clocks() -> tuple[float, float]:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter(), time.process_time()

    times: Record = {}
    start = clocks()
    try:
        yield times
    finally:
        for name, before, after in zip(("seconds", "cpu_seconds"), start, clocks(), strict=True):
            times[name] = round(after - before, 6)


class OutOfTime(BaseException):
    """Not an `Exception`, which an analysis would take for a failed run of g."""


@contextlib.contextmanager
def cpu_limit(seconds: float | None) -> Iterator[None]:
    """Raises `OutOfTime` in the block once it has used that much CPU. A limit needs POSIX."""
    if seconds is None:
        yield
        return

    def interrupt(*_: object) -> None:
        raise OutOfTime

    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def cost(times: Record, device: str) -> float:
    """CPU seconds, which other load does not inflate; on any other device, wall seconds."""
    return times["cpu_seconds" if device == "cpu" else "seconds"]


def peak_gigabytes() -> float | None:
    """The most resident memory that this process has held so far, where Linux tells."""
    # `getrusage` would count the memory of the parent, too.
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return round(int(line.split()[1]) * 1024 / 1e9, 3)
    return None


def claim(store: Store, runs: Iterable[Record]) -> Generator[Record, None, None]:
    """The runs that are neither stored nor in another process's hands.

    Each is locked until the next is asked for. A process that dies frees its lock.
    """

    def name(run: Record) -> str:
        return "-".join([store.name, *(str(run[field]).replace(":", "") for field in store.key)])

    folder = store.directory / ".claims"
    folder.mkdir(parents=True, exist_ok=True)
    finished = set(map(name, store.records()))
    for run in runs:
        if name(run) in finished:
            continue
        with contextlib.suppress(Timeout), FileLock(folder / name(run), blocking=False):
            finished = set(map(name, store.records()))
            if name(run) not in finished:
                yield run


def _scalars(record: Record) -> str:
    return str({field: it for field, it in record.items() if not isinstance(it, list)})


def complete(
    store: Store,
    directory: Path,
    runs: Iterable[Record],
    measure: Callable[..., Record],
    describe: Callable[[Record], str] = _scalars,
) -> None:
    """Store `measure(**run)` for each run that is still to do, and print a line about it."""
    use_one_thread()
    store = replace(store, directory=directory)
    origin = {"hardware": hardware(), "commit": commit_of(Path(__file__).parent)}
    with warnings.catch_warnings(), contextlib.closing(claim(store, runs)) as claimed:
        warnings.simplefilter("ignore", tr.ReliabilityWarning)
        for run in claimed:
            record = run | measure(**run)
            store.append(record | origin)
            print(describe(record), flush=True)

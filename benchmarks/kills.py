"""Kill analyses by SIGKILL at random moments, resume them, and count what was lost.

    python -m benchmarks.kills --kills 300

A life of an analysis is a fork of this process, which has imported torch, so it needs Linux. g logs
each call as it begins and as it ends. After each kill the journal is read without torchrel and
held against those logs. The exit code is 1 if any check fails.
"""

import argparse
import json
import os
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import torchrel as tr
from benchmarks.harness import positive, use_one_thread
from benchmarks.store import hardware

INPUTS = tr.Inputs.standard_normal(2)
CALLS = 40
# For each way to run: the size of a round, and the runs in flight.
MODES = {"sequential": (1, 1), "batched": (4, 3), "asynchronous": (1, 3)}
# A cheap method, with a stop that these budgets never meet.
METHOD = tr.Method(tr.FixedKriging(), tr.MonteCarloPool(500), "u", tr.UStop(1e9))
LONGEST_RUN = 0.01
LONGEST_LIFE = 0.15

Point = tuple[float, ...]


def margin(x1: float, x2: float) -> float:
    return float(1.5 - x2 + np.sin(3 * x1))


def analyze(mode: str, folder: Path) -> tr.Result:
    def g(x1: float, x2: float) -> float:
        with open(folder / "begun", "a") as log:
            log.write(f"{x1!r} {x2!r}\n")
        time.sleep(abs(x1) * 1000 % 1 * LONGEST_RUN)
        with open(folder / "ended", "a") as log:
            log.write(f"{x1!r} {x2!r}\n")
        return margin(x1, x2)

    batch_size, workers = MODES[mode]
    with ThreadPoolExecutor(workers) as threads:
        return tr.analyze(
            g,
            INPUTS,
            method=METHOD,
            batch_size=batch_size,
            executor=threads if workers > 1 else None,
            max_calls=CALLS,
            directory=folder / "study",
            seed=0,
        )


def logged(file: Path) -> list[Point]:
    lines = file.read_text().splitlines() if file.exists() else []
    return [tuple(map(float, line.split())) for line in lines]


def journalled(folder: Path) -> dict[Point, float]:
    file = folder / "study" / "journal.jsonl"
    events = map(json.loads, file.read_text().split("\n")[1:-1] if file.exists() else [])
    return {tuple(each["x"].values()): each["y"]["g"] for each in events if "y" in each}


def live(mode: str, folder: Path, moments: random.Random) -> bool:
    """Run the analysis in a child, and kill it. Returns whether that came before its end."""
    if not (child := os.fork()):
        try:
            analyze(mode, folder)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    # On a busy machine the start takes long, so three lives in four count from their first run.
    waits, peek = moments.random() < 0.75, os.WEXITED | os.WNOHANG | os.WNOWAIT
    while waits and not (folder / "begun").exists() and not os.waitid(os.P_PID, child, peek):
        time.sleep(0.002)
    time.sleep(moments.uniform(0, LONGEST_LIFE))
    os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code > 0:
        raise RuntimeError("A resumed analysis failed.")
    return code < 0


def study(mode: str, kills: int, moments: random.Random, expected: tr.Result) -> Counter[str]:
    """One study, killed until it is finished or `kills` are used up."""
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as name:
        folder, kept = Path(name), {}
        while counts["kills"] < kills and live(mode, folder, moments):
            before, kept = kept, journalled(folder)
            begun, ended = logged(folder / "begun"), logged(folder / "ended")
            in_flight = set(begun) - kept.keys()
            counts["kills"] += 1
            counts["in flight"] += len(in_flight)
            counts["of those, had ended"] += len(in_flight & set(ended))
            counts["lost beyond"] += max(0, len(in_flight) - MODES[mode][1])
            counts["lost beyond"] += len(before.items() - kept.items())
            counts["paid again"] += len(before.keys() & set(begun))
            for log in ("begun", "ended"):
                (folder / log).unlink(missing_ok=True)
        result = analyze(mode, folder)
        counts["paid again"] += len(kept.keys() & set(logged(folder / "begun")))
    right = result.y.tolist() == [margin(*x) for x in result.X.tolist()] and len(result.y) == CALLS
    repeats = result.X.equal(expected.X) and result.interval == expected.interval
    counts["studies"] += 1
    counts["wrong"] += not (right and (repeats or mode == "asynchronous"))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--kills", type=positive, default=300, help="shared among the three modes")
    each = -(-parser.parse_args().kills // len(MODES))
    use_one_thread()
    warnings.simplefilter("ignore", tr.ReliabilityWarning)
    moments, faults = random.Random(0), 0
    print(hardware())
    for mode in MODES:
        with tempfile.TemporaryDirectory() as name:
            expected = analyze(mode, Path(name))
        counts: Counter[str] = Counter()
        while counts["kills"] < each:
            counts.update(study(mode, each - counts["kills"], moments, expected))
        print(mode, dict(counts), flush=True)
        faults += counts["lost beyond"] + counts["paid again"] + counts["wrong"]
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()

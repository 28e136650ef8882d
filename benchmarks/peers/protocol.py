"""A worker's side of the talk with its parent, for environments without torch or torchrel.

They exchange JSON lines. A worker's one argument is the job. It writes {"u": points} and reads back
the values of g, and it writes {"report": fields} whenever it knows more of the outcome.

The points are standard normal, and the parent maps them to physical units. Pystra works in that
space whatever the inputs are, and OpenTURNS is spared their scales.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

# Counted from here, as the workers import this module after their peer.
CPU_AT_START = time.process_time()


def send(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def report(**fields: Any) -> None:
    send(report=fields | {"cpu_seconds": round(time.process_time() - CPU_AT_START, 2)})


def evaluate(u: np.ndarray) -> np.ndarray:
    send(u=u.tolist())
    return np.array(json.loads(sys.stdin.readline()))


def serve(run: Callable[..., None]) -> None:
    warnings.simplefilter("ignore")
    send(started=True)
    try:
        run(**json.loads(sys.argv[1]))
    except Exception as error:
        report(status="error", error=f"{type(error).__name__}: {error}"[:300])

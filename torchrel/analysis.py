"""`analyze`: the loop that asks a study for points, runs g at them, and tells it the values."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import torch

from torchrel.evaluation.changes import same_model
from torchrel.evaluation.dispatch import Dispatcher
from torchrel.evaluation.endings import attach
from torchrel.evaluation.executors import choose_place
from torchrel.evaluation.model import Model
from torchrel.evaluation.progress import Progress
from torchrel.inputs import Inputs
from torchrel.learning.method import Method
from torchrel.results.result import Result
from torchrel.study.bounds import GivenBounds
from torchrel.study.loop import Loop
from torchrel.study.options import Noise, OnError, System
from torchrel.study.rows import OMITTED
from torchrel.study.study import Study, check_inputs
from torchrel.tables.sources import is_table


def analyze(
    g: Callable[..., Any],
    inputs: Inputs,
    *,
    method: Method | None = None,
    rtol: float = 0.05,
    batch_size: int = 1,
    max_calls: int = 1000,
    system: System = None,
    noise: Noise = None,
    data: Any = None,
    vectorized: bool = False,
    workers: int | None = None,
    executor: Any = None,
    on_error: OnError = "skip",
    directory: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    bounds: GivenBounds = None,
    retry_failed: bool = False,
) -> Result:
    """Estimate the failure probability P[g(X) ≤ 0] from few calls of `g`.

    The options that are not listed here are those of `Study`.

    Args:
        g: Called once a point, with each input as a keyword: a float, the value of a `Discrete`,
            or the array of a `RandomField`. It returns a margin, an array of margins, or a dict
            of those.
        batch_size: Above 1, points run in rounds of this size, and a seed gives the same result
            on any workers. At 1, each free worker gets a new point at once.
        data: Earlier evaluations `(X, y)` or a table, as `Study.tell` takes them. They count
            towards `max_calls`. Those that `directory` holds already are not told again.
        vectorized: Call `g` with one n × d float64 tensor in the order of `inputs.names`.
            `inputs.arguments` turns that into NumPy arrays by name, random fields included.
        workers: The number of local processes; with `executor`, the number of runs in flight.
        executor: A `concurrent.futures` executor or a Dask `Client`. It is left open.
        on_error: What an exception, NaN, infinity, time-out or dead worker means; see `Study`.
            If the first five runs all fail, the analysis stops with g's exception in any case.
            So it does in an outage, when a point that succeeded before fails too.
        directory: Every evaluation is kept here, and the same call resumes from it. If g has
            changed, stored points are run again, and other values are refused.
        progress: Show the calls, the budget, Pf and how far its interval is from the goal. None
            shows them in a terminal or notebook only.
        retry_failed: Run the failed runs in `directory` and `data` again, as after mending g.

    An exception that ends the analysis, Ctrl-C included, has the evaluations so far in its
    attribute `study`.
    """
    check_inputs(inputs)
    model = Model(g, inputs, vectorized)
    place = choose_place(g, workers, executor)
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    if not (data is None or is_pair or is_table(data)):
        raise TypeError("data must be a pair (X, y), a DataFrame, or the path of a table.")
    study = Study(
        inputs,
        method=method,
        rtol=rtol,
        batch_size=batch_size,
        max_calls=max_calls,
        system=system,
        noise=noise,
        on_error=on_error,
        directory=directory,
        seed=seed,
        device=device,
        bounds=bounds,
    )
    in_rounds = batch_size > 1 or workers == 1 or (workers is None and executor is None)
    loop = study._loop
    with study:
        if loop.ledger.journal is not None:
            loop.ledger.journal.busy = True
        earlier = None if data is None else loop.read(*(data if is_pair else (data, OMITTED)))
        if earlier is not None:
            loop.question(earlier, refuse=True, blanks=not retry_failed)
        loop.check_margins()
        loop.ledger.retry(loop.ledger.halted_by)
        with contextlib.closing(Progress(progress, max_calls)) as bar:
            runs = Dispatcher(loop, model, place, bar, in_rounds=in_rounds)
            try:
                with runs, same_model(g, loop, runs.rerun):
                    if earlier is not None:
                        loop.tell(earlier, skip_known=True, given=True)
                    if retry_failed:
                        study.retry_failed()
                    runs.queue_pending()
                    (_run_in_rounds if in_rounds else _run_asynchronously)(loop, runs, bar)
                    bar.set_summary(loop.summary)
                    runs.conclude()
                return study.result()
            except BaseException as error:
                attach(error, study, loop, runs.unrecorded)
                raise


def _run_in_rounds(loop: Loop, runs: Dispatcher, bar: Progress) -> None:
    runs.finish_round()
    while not loop.done:
        step = loop.assess()
        bar.set_summary(loop.summary)
        runs.queue += loop.ask(step.design_remaining or loop.options.batch_size)
        runs.finish_round()


def _run_asynchronously(loop: Loop, runs: Dispatcher, bar: Progress) -> None:
    while not loop.done or runs.busy:
        step = loop.assess()
        bar.set_summary(loop.summary)
        if loop.done:
            # The runs in flight are paid for. They join the data, which are then judged again.
            runs.drain()
            continue
        wanted = max(step.design_remaining - len(loop.ledger.pending), runs.vacancies())
        if wanted > 0 and loop.unasked > 0:
            runs.queue += loop.ask(wanted)
        runs.advance()

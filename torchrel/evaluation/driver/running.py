"""Answers a question by running g: asks the loop for points, runs them, and tells it the values."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypedDict

import torch

from torchrel.evaluation.driver.changes import same_model
from torchrel.evaluation.driver.dispatch import Dispatcher
from torchrel.evaluation.driver.endings import attach
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.driver.progress import Progress
from torchrel.evaluation.workers.executors import choose_place
from torchrel.learning.method import Method
from torchrel.learning.question import A, Question
from torchrel.study.bounds import GivenBounds
from torchrel.study.earlier import check_data, read_data
from torchrel.study.loop import Loop
from torchrel.study.opening import open_loop
from torchrel.study.options import Noise, OnError, System
from torchrel.study.study import Study


class RunOptions(TypedDict, total=False):
    """Those of `analyze` that every question takes."""

    method: Method | None
    rtol: float
    batch_size: int
    max_calls: int
    system: System
    noise: Noise
    data: Any
    vectorized: bool
    workers: int | None
    executor: Any
    on_error: OnError
    directory: str | os.PathLike[str] | None
    seed: int | None
    device: torch.device | str | None
    progress: bool | None
    bounds: GivenBounds
    retry_failed: bool


def run(g: Callable[..., Any], question: Question[A], options: RunOptions) -> A:
    if unknown := sorted(options.keys() - RunOptions.__annotations__.keys()):
        raise TypeError(
            f"There is no option {', '.join(unknown)} here. Those of analyze that apply are: "
            f"{', '.join(RunOptions.__annotations__)}."
        )
    own: dict[str, Any] = dict(options)
    data, progress = own.pop("data", None), own.pop("progress", None)
    retry_failed = own.pop("retry_failed", False)
    workers, executor = own.pop("workers", None), own.pop("executor", None)
    model = Model(g, question.inputs, own.pop("vectorized", False))
    place = choose_place(g, workers, executor)
    check_data(data)
    loop = open_loop(question, **own)
    alone = workers == 1 or (workers is None and executor is None)
    in_rounds = alone or loop.options.batch_size > 1
    with Study._around(loop) as study:
        if loop.ledger.journal is not None:
            loop.ledger.journal.busy = True
        earlier = None if data is None else read_data(loop, data, blanks=not retry_failed)
        loop.check_margins()
        loop.ledger.retry(loop.ledger.halted_by)
        with contextlib.closing(Progress(progress, loop.options.max_calls)) as bar:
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
                return loop.result()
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

"""Answers a question by running g: asks the loop for points, runs them, and records the values."""

import contextlib
from collections.abc import Callable
from typing import Any

from torchrel.evaluation.driver.callbacks import Observer, check_callback
from torchrel.evaluation.driver.changes import same_model
from torchrel.evaluation.driver.dispatch import Dispatcher
from torchrel.evaluation.driver.endings import attach
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.driver.progress import Progress
from torchrel.evaluation.workers.executors import choose_place
from torchrel.learning.question import A, Task
from torchrel.study.earlier import check_data, read_data
from torchrel.study.loop import Loop
from torchrel.study.opening import open_loop
from torchrel.study.options import OF_ANALYZE, OF_STUDY, Keywords, Options
from torchrel.study.study import Study, wrap_loop


def run(g: Callable[..., Any], question: Task[A], given: Keywords) -> A:
    """Run g until the question is answered, the budget is spent, or the callback stops it."""
    options = Options.read(given, OF_ANALYZE)
    model = Model(g, question.inputs, options.vectorized)
    place = choose_place(g, options.workers, options.executor)
    data, retry_failed, vouched = options.data, options.retry_failed, options.assume_unchanged
    check_data(data)
    check_callback(options.callback)
    if vouched not in (True, False):  # The text "no" would count as true.
        raise TypeError(f"assume_unchanged must be True or False, not {vouched!r}.")
    loop = open_loop(question, **{name: getattr(options, name) for name in OF_STUDY})
    is_serial = options.workers == 1 or (options.workers is None and options.executor is None)
    in_rounds = is_serial or options.batch_size > 1
    schedule = _run_in_rounds if in_rounds else _run_asynchronously
    with wrap_loop(Study, loop) as study:
        if loop.ledger.journal is not None:
            loop.ledger.journal.busy = True
        earlier = None if data is None else read_data(loop, data, blanks=not retry_failed)
        loop.check_margins()
        loop.ledger.retry(loop.ledger.halted_by)
        with contextlib.closing(Progress(options.progress, options.max_calls)) as bar:
            runs = Dispatcher(loop, model, place, bar, in_rounds=in_rounds)
            try:
                with runs, same_model(g, loop, runs.rerun, assume_unchanged=vouched):
                    if earlier is not None:
                        loop.tell(earlier, skip_known=True, given=True)
                    if retry_failed:
                        study.retry_failed()
                    runs.queue_pending()
                    observer = Observer(loop, options.callback)
                    schedule(loop, runs, bar, observer)
                    bar.set_summary(loop.summary)
                    runs.conclude()
                return observer.result()
            except BaseException as error:
                attach(error, study, loop, runs.unrecorded)
                raise


def _run_in_rounds(loop: Loop, runs: Dispatcher, bar: Progress, observer: Observer) -> None:
    runs.finish_round()
    while not observer.wants_stop() and not loop.done:
        step = loop.assess()
        bar.set_summary(loop.summary)
        runs.queue += loop.ask(step.design_remaining or loop.options.batch_size)
        runs.finish_round()


def _run_asynchronously(loop: Loop, runs: Dispatcher, bar: Progress, observer: Observer) -> None:
    while not observer.wants_stop() and (not loop.done or runs.busy):
        step = loop.assess()
        bar.set_summary(loop.summary)
        if loop.done:
            # The runs in flight are paid for. They join the data, and the stop is judged again.
            runs.drain()
            continue
        wanted = max(step.design_remaining - len(loop.ledger.pending), runs.vacancies())
        if wanted > 0 and loop.unasked > 0:
            runs.queue += loop.ask(wanted)
        runs.advance()
    runs.drain()

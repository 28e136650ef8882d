"""Answers a question by running g: asks the loop for points, runs them, and records the values."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from torchrel.evaluation.driver.callbacks import Observer, check_callback
from torchrel.evaluation.driver.changes import adopt_coarse, same_model
from torchrel.evaluation.driver.dispatch import Dispatcher
from torchrel.evaluation.driver.endings import attach
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.workers.executors import choose_place
from torchrel.learning.question import A, Task
from torchrel.records.ledger import Ask, Source
from torchrel.study.coarse import Coarse
from torchrel.study.earlier import check_coarse, check_data, read_coarse, read_data
from torchrel.study.loop import Loop
from torchrel.study.options import OF_ANALYZE, OF_STUDY, Keywords, Options


def run(g: Callable[..., Any], question: Task[A], given: Keywords) -> A:
    """Run g until the question is answered, the budget is spent, or the callback stops it.

    Args:
        g: The user's model.
        question: What is to be found out, and for which inputs.
        given: Options of `analyze`, as the user gave them.

    Returns:
        The question's answer.
    """
    options = Options.read(given, OF_ANALYZE)
    models: dict[Source, Model] = {}
    models["g"] = Model(g, question.inputs, options.vectorized, options.gradient)
    if (coarse := options.coarse) is not None:
        check_coarse(coarse, options)
    if (cheaper := coarse.model if isinstance(coarse, Coarse) else None) is not None:
        models["coarse"] = Model.coarse(cheaper, question.inputs, options.vectorized)
    place = choose_place(g, options.workers, options.executor, cheaper)
    data, retry_failed, unchanged = options.data, options.retry_failed, options.assume_unchanged
    check_data(data)
    check_callback(options.callback)
    if unchanged not in (True, False):  # The text "no" would count as true.
        raise TypeError(f"assume_unchanged must be True or False, not {unchanged!r}.")
    loop = Loop(question, coarse is not None, **{name: getattr(options, name) for name in OF_STUDY})
    is_serial = options.workers == 1 or (options.workers is None and options.executor is None)
    ledger, in_rounds = loop.ledger, is_serial or options.batch_size > 1
    with contextlib.closing(loop):
        if ledger.journal is not None:
            ledger.journal.check_writable()  # A run that could not be kept must not be paid for.
            ledger.journal.busy = True
        earlier = None if data is None else read_data(loop, data, blanks=not retry_failed)
        if coarse is not None:
            check_coarse(coarse, options, [*ledger.runs, *(earlier.outcomes if earlier else ())])
            coarse = read_coarse(loop, coarse) if cheaper is None else coarse
        loop.check_margins()
        ledger.retry(ledger.halted_by)
        runs = Dispatcher(loop, models, place, options.progress, in_rounds=in_rounds)
        try:
            with runs, same_model(g, loop, runs.rerun, assume_unchanged=unchanged):
                if earlier is not None:
                    loop.tell_new(earlier, given=True)
                if coarse is not None:
                    rerun = partial(runs.rerun, source="coarse")
                    adopt_coarse(coarse, loop, rerun, assume_unchanged=unchanged)
                if retry_failed:
                    ledger.retry_all()
                # Points that an earlier call left pending go first, as far as the budget allows.
                left = sorted(ledger.pending)[: max(0, options.max_calls - len(ledger.runs))]
                runs.queue += [Ask("coarse", i) for i in loop.coarse.pending if loop.runs_coarse]
                runs.queue += [Ask("g", i) for i in left]
                observer = Observer(loop, options.callback)
                (_run_in_rounds if in_rounds else _run_asynchronously)(loop, runs, observer)
                runs.conclude()
            return observer.result()
        except BaseException as error:
            attach(error, loop, runs.unrecorded)
            raise


def _run_in_rounds(loop: Loop, runs: Dispatcher, observer: Observer) -> None:
    """Ask for a batch of points, and wait for all of its runs before asking again."""
    runs.finish_round()
    while not observer.wants_stop() and not loop.done:
        runs.queue += loop.ask_either(loop.assess().design_remaining or loop.options.batch_size)
        runs.finish_round()


def _run_asynchronously(loop: Loop, runs: Dispatcher, observer: Observer) -> None:
    """Ask for a point whenever a worker is free."""
    while not observer.wants_stop() and (not loop.done or runs.busy):
        if loop.done:
            # The runs in flight are paid for. They join the data, and the stop is judged again.
            runs.drain()
            continue
        wanted = max(loop.assess().design_remaining - len(loop.ledger.pending), runs.vacancies())
        if wanted > 0 and loop.unasked > 0:
            runs.queue += loop.ask_either(wanted)
        runs.advance()
    runs.drain()

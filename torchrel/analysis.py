"""The questions that users ask of a model. One loop answers them all."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

import torch

from torchrel.evaluation.driver.running import RunOptions, run
from torchrel.inputs import Inputs
from torchrel.learning.method import Method
from torchrel.questions.design import Cheapest
from torchrel.questions.probability import Probability
from torchrel.questions.sweep import Sweep
from torchrel.questions.tail import Exceedance
from torchrel.questions.verification import Verifying
from torchrel.results.curve import Curve
from torchrel.results.design import Design
from torchrel.results.result import Result
from torchrel.results.tail import Tail
from torchrel.results.verification import Verification
from torchrel.study.bounds import GivenBounds
from torchrel.study.options import Noise, OnError, System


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
    target_beta: float | None = None,
) -> Result:
    """Estimate the failure probability P[g(X) ≤ 0] from few calls of `g`.

    The options that are not listed here are those of `Study`.

    Args:
        g: Called once a point, with each input as a keyword: a float, the value of a `Discrete`,
            or the array of a `RandomField`. It returns a margin, an array of margins, or a dict
            of those.
        batch_size: Above 1, points run in rounds of this size, and a seed gives the same result
            on any workers. At 1, each free worker gets a new point at once.
        data: Earlier evaluations `(X, y)` or a table, as `Study.tell` takes them, or an earlier
            result. They count towards `max_calls`. Those that `directory` holds already are not
            told again, and those that these inputs cannot produce are left out.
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
    options = RunOptions(
        method=method, rtol=rtol, batch_size=batch_size, max_calls=max_calls, system=system,
        noise=noise, data=data, vectorized=vectorized, workers=workers, executor=executor,
        on_error=on_error, directory=directory, seed=seed, device=device, progress=progress,
        bounds=bounds, retry_failed=retry_failed,
    )  # fmt: skip
    return run(g, Probability(inputs, target_beta), options)


def exceedance(
    response: Callable[..., Any],
    inputs: Inputs,
    probabilities: float | Sequence[float] = (1e-2, 1e-6),
    *,
    side: Literal["upper", "lower"] = "upper",
    **options: Unpack[RunOptions],
) -> Tail:
    """Learn the tail of a response: how likely each high level is to be exceeded.

    Args:
        response: Called as `analyze` calls g. It returns the quantity itself, with no limit taken
            off. Of an array or a "series" system the most extreme member counts.
        probabilities: The ends of the range to be learnt, or one probability for one quantile.
        side: "lower" for the chance of falling below low levels, as for a strength.
        options: Those of `analyze`. `rtol` holds for the probability at each level.
    """
    return run(response, Exceedance(inputs, probabilities, side), options)


def sweep(
    g: Callable[..., Any],
    inputs: Inputs | Callable[..., Inputs],
    ranges: Mapping[str, tuple[float, float]],
    *,
    min_pf: float = 1e-9,
    **options: Unpack[RunOptions],
) -> Curve:
    """Learn the failure probability against one parameter, such as a dimension or a hazard.

    Args:
        inputs: A function that takes the parameter as a keyword and returns the `Inputs`, where it
            may set a constant, a mean, a deviation or anything else but a random field. Or else an
            `Inputs`, which the parameter joins as a constant. g gets the inputs, as in `analyze`.
        ranges: The parameter's name and range, as {"t": (8, 14)}.
        min_pf: Where Pf is clearly below this, no calls are spent on its digits.
        options: Those of `analyze`. `rtol` holds all along the curve.
    """
    return run(g, Sweep(inputs, ranges, min_pf), options)


def design(
    g: Callable[..., Any],
    inputs: Inputs | Callable[..., Inputs],
    ranges: Mapping[str, tuple[float, float]],
    *,
    cost: Callable[..., float],
    target_beta: float | Mapping[str, float],
    constraints: Callable[..., Any] | None = None,
    **options: Unpack[RunOptions],
) -> Design:
    """Find the cheapest parameters that are safe enough, or else the safest.

    Args:
        inputs: As for `sweep`, with a keyword for each parameter.
        ranges: Each parameter's name and range.
        cost: A cheap function of the parameters, as keywords.
        target_beta: The β that each margin must reach, or a dict of them by margin or array. With
            `system=`, it is that of the system.
        constraints: A cheap function of the parameters, whose numbers are each to be kept ≥ 0.
        options: Those of `analyze`. `rtol` holds for the margins that govern.
    """
    question = Cheapest(inputs, ranges, cost, target_beta, constraints, options.get("system"))
    return run(g, question, options)


def verify(
    g: Callable[..., Any],
    result: Result | Design,
    calls: int = 200,
    *,
    vectorized: bool = False,
    workers: int | None = None,
    executor: Any = None,
    directory: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Verification:
    """Check a result by further runs of g, with a Pf and an interval that rest on those alone.

    The runs are an importance sample around the result's limit state, and can all go at once. 200
    of them give about ± 20 %, and four times as many half that. The result's `system`, `bounds`,
    `on_error` and by default its `seed` hold. The other arguments are those of `analyze`. Of a
    `Design`, it checks the margin that `explain` takes by default.
    """
    question, used = Verifying(result, calls, seed), result._provenance.options
    options = RunOptions(
        system=used.get("system"), bounds=used.get("bounds"), on_error=used.get("on_error", "skip"),
        noise=used.get("noise"), max_calls=max(calls, question.inputs.dim + 5), seed=question.seed,
        vectorized=vectorized, workers=workers, executor=executor, directory=directory,
        progress=progress,
    )  # fmt: skip
    return run(g, question, options)

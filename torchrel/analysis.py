"""The public functions that run a model: `analyze` and the other questions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

from torchrel.evaluation.driver.running import run
from torchrel.inputs import Choice, Inputs
from torchrel.questions.designs.cheapest import Cheapest
from torchrel.questions.designs.targets import Targets
from torchrel.questions.lifetime import Lifespan
from torchrel.questions.probability import Probability
from torchrel.questions.sweeps.curve import CurveSweep
from torchrel.questions.sweeps.surface import SurfaceSweep
from torchrel.questions.tail import Exceedance
from torchrel.questions.verification import Verifying
from torchrel.results import (
    Curve,
    Design,
    Lifetime,
    Result,
    Simulation,
    Surface,
    Tail,
    Verification,
    record_of,
)
from torchrel.simulation.running import OF_SIMULATE, run_simulation
from torchrel.study.options import OF_ANALYZE, OF_VERIFY, Keywords, Options, takes


@takes(OF_ANALYZE)
def analyze(
    g: Callable[..., Any],
    inputs: Inputs,
    *,
    target_beta: float | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Estimate the failure probability P[g(X) ≤ 0] from few calls of `g`.

    The options that are not explained here are explained in `Study`.

    Args:
        g: The limit state function. It is called once for each point, with each input as a keyword:
            a float, the value of a `Discrete`, or the array of a `RandomField`. It returns a
            margin, an array of margins, or a dict of those.
        inputs: The random variables and constants.
        batch_size: Above 1, points run in rounds of this size, and a seed gives the same result
            on any workers. At 1, each free worker gets a new point at once.
        gradient: True if `g` returns the pair (value, gradient), with a dict by input, or n × d if
            vectorized. With "autograd", `g` gets tensors, and torch differentiates it.
        data: Earlier evaluations `(X, y)`, `(X, y, gradient)` or a table, as `Study.tell` takes
            them, or an earlier result. They count towards `max_calls`. Those that `directory` holds
            already are not added again, and those that these inputs cannot produce are left out.
        vectorized: Call `g` with one n × d float64 tensor in the order of `inputs.names`.
            `inputs.arguments` turns that into NumPy arrays by name, random fields included.
        workers: The number of local processes; with `executor`, the number of runs in flight.
        executor: A `concurrent.futures` executor or a Dask `Client`. It is left open.
        on_error: What an exception, NaN, infinity, time-out or dead worker means; see `Study`.
            Under any setting, the analysis stops with g's exception if the first five runs all
            fail, or if an outage makes a point fail that succeeded before.
        directory: Every evaluation is kept here, and the same call resumes from it. If g may have
            changed, it is run again at a few stored points, and refused if its values differ.
        progress: Show the calls, the budget, Pf and how far its interval is from the goal. None
            shows them in a terminal or notebook only.
        retry_failed: Run the failed runs in `directory` and `data` again, as after mending g.
        assume_unchanged: Your word that g is the model that made the runs in `directory`. No stored
            point is then run again, whatever has been edited.
        callback: A function that gets the result so far after each round, from the first estimate
            on. If it returns True, an unfinished analysis ends with the status "stopped".
        coarse: A cheaper model of the same thing, as `Coarse(g2, cost=0.02)`, or the runs of an
            earlier revision of g, in any form that `data` takes. They save runs of g, and the
            answer stays that of g. `max_calls` counts g alone.

    Returns:
        Pf with its 95 % interval, how the analysis ended, the runs and the surrogate.

    An exception that ends the analysis, Ctrl-C included, has the evaluations so far in its
    attribute `study`.
    """
    return run(g, Probability(inputs, target_beta), options)


def exceedance(
    response: Callable[..., Any],
    inputs: Inputs,
    probabilities: float | Sequence[float] = (1e-2, 1e-6),
    *,
    side: Literal["upper", "lower"] = "upper",
    **options: Unpack[Keywords],
) -> Tail:
    """Learn the tail of a response: how likely each high level is to be exceeded.

    Args:
        response: Called as `analyze` calls g. It returns the quantity itself, such as a stress,
            and not a margin. Of an array or a "series" system, the most extreme member counts.
        inputs: The random variables and constants.
        probabilities: The ends of the range to be learnt, or one probability for one quantile.
        side: "lower" for the chance of falling below low levels, as for a strength.
        options: Those of `analyze`. `rtol` holds for the probability at each level.

    Returns:
        The probability of reaching each level, and the quantiles, with their 95 % intervals.
    """
    return run(response, Exceedance(inputs, probabilities, side), options)


def sweep(
    g: Callable[..., Any],
    inputs: Inputs | Callable[..., Inputs],
    ranges: Mapping[str, tuple[float, float]],
    *,
    min_pf: float = 1e-9,
    **options: Unpack[Keywords],
) -> Curve | Surface:
    """Learn the failure probability against parameters, such as dimensions, hazards or means.

    Args:
        g: The limit state function. It gets the inputs, as in `analyze`.
        inputs: A function that takes the parameters as keywords and returns the `Inputs`, where
            each may set a constant, a mean, a deviation or anything else but a random field. Or
            else an `Inputs`, which the parameters join as constants.
        ranges: Each parameter's name and range, as {"t": (8, 14)}. There can be up to 8.
        min_pf: Where Pf is clearly below this, no calls are spent on its accuracy.
        options: Those of `analyze`. `rtol` holds all over the ranges of one or two parameters.
            With more, it holds for the worst and the best Pf.

    Returns:
        Pf as a function of the parameters with its 95 % interval, and its `worst` and `best`: a
        `Curve` for one parameter, and a `Surface` for more.
    """
    if isinstance(ranges, Mapping) and len(ranges) > 1:
        return run(g, SurfaceSweep(inputs, ranges, min_pf), options)
    return run(g, CurveSweep(inputs, ranges, min_pf), options)


def design(
    g: Callable[..., Any],
    inputs: Inputs | Callable[..., Inputs],
    ranges: Mapping[str, tuple[float, float] | Choice | range],
    *,
    cost: Callable[..., float],
    target_beta: float | Mapping[str, float],
    constraints: Callable[..., Any] | None = None,
    **options: Unpack[Keywords],
) -> Design:
    """Find the cheapest parameters that are safe enough, or else the safest.

    Args:
        g: The limit state function. It gets the inputs, as in `analyze`.
        inputs: As for `sweep`, with a keyword for each parameter.
        ranges: By name, each parameter's range as a pair, its sizes in stock as a `Choice`, or its
            whole numbers as a `range`. Listed values reach all the functions exactly as they are.
        cost: The cost to be minimised: a cheap function that takes the parameters as keywords.
        target_beta: The β that each margin must reach, or a dict of them by margin or array. With
            `system=`, it is that of the system.
        constraints: A cheap function of the parameters, each of whose values must be ≥ 0.
        options: Those of `analyze`. `rtol` holds for the margins that govern.

    Returns:
        The parameters, their cost, and each margin's Pf at that design.
    """
    targets = Targets.read(target_beta, options.get("system"))
    return run(g, Cheapest(inputs, ranges, cost, targets, constraints), options)


def lifetime(
    g: Callable[..., Any],
    inputs: Inputs,
    years: int,
    *,
    renewed: Sequence[str] = (),
    min_pf: float = 1e-9,
    **options: Unpack[Keywords],
) -> Lifetime:
    """Learn the failure probability over the years, of a structure that ages and meets new loads.

    Args:
        g: The limit state function in one year. It gets the inputs, as in `analyze`, and the year
            as the int `t`. If it is vectorized, the year is the last column.
        inputs: The random variables. To let some depend on the year, declare `t` as a constant.
        years: The last year. The first is 1.
        renewed: The inputs that are drawn anew each year, such as a year's largest load. The others
            keep their values.
        min_pf: Where the annual rate is clearly below this, no calls are spent on its accuracy.
        options: Those of `analyze`. `rtol` holds in every year. An output that `given` names must
            be the same in all years: g computes it for the year in which it was seen.

    Returns:
        The probability of failure up to each year and in it, with their 95 % intervals.
    """
    return run(g, Lifespan(inputs, years, renewed, min_pf), options)


@takes(OF_VERIFY)
def verify(
    g: Callable[..., Any], result: Result | Design, calls: int = 200, **options: Unpack[Keywords]
) -> Verification:
    """Check a result by further runs of g, with a Pf and an interval that rest on those alone.

    The runs are an importance sample around the result's limit state, and can all run at once. The
    result's `system`, `bounds`, `noise`, `on_error` and `gradient` apply. The arguments that are
    not explained here are those of `analyze`.

    Args:
        g: The model that made the result.
        result: What `analyze` or `design` returned. Of a `Design`, the margin that `explain` takes
            by default is checked.
        calls: The number of runs. 200 give about ± 20 %, and four times as many halve that.
        options: A `seed` of None takes the result's.

    Returns:
        The independent Pf and interval, and whether they agree with the result.
    """
    question = Verifying(result, calls, Options.read(options, OF_VERIFY).seed)
    used = record_of(result).options
    inherited = {"system", "bounds", "noise", "on_error", "gradient"}
    kept: Any = {key: used[key] for key in used.keys() & inherited}
    return run(g, question, options | kept | {"max_calls": calls, "seed": question.seed})


@takes(OF_SIMULATE)
def simulate(g: Callable[..., Any], inputs: Inputs, **options: Unpack[Keywords]) -> Simulation:
    """Estimate the failure probability of a cheap g by sampling g itself, with no surrogate.

    A search finds the failure regions, and a fresh importance sample of them then gives an unbiased
    Pf. That takes some tens of thousands of calls, which are not kept. The options are as for
    `analyze`.

    Args:
        g: The limit state function, as for `analyze`.
        inputs: The random variables and constants.
        rtol: Sampling ends when the 95 % interval lies within ± `rtol` of Pf.
        max_calls: The most points at which g is evaluated, those of the search included.
        vectorized: Call `g` with n × d tensors on `device`, of thousands of points each.
        on_error: With "skip", Pf counts a point without a value as safe, and its interval as
            either. A batch for which g raises is split until the points at fault are found.

    Returns:
        Pf with its 95 % interval, the number of calls, and how the simulation ended.
    """
    return run_simulation(g, inputs, options)

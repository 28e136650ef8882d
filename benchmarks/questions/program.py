"""What the runners of the questions share: their options, a timed run, and their summary."""

import argparse
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from benchmarks.harness import OutOfTime, base_parser, complete, cpu_limit, positive, stopwatch
from benchmarks.questions.cases import Model
from benchmarks.report.text import Measure, listing, median_of, ratio, select, share, worst
from benchmarks.store import Record, Store

MAX_CALLS = 400
# Far more than any run should take, so that one that is stuck does not hold up the others.
TIME_LIMIT = 180
Summary = dict[str, list[Measure]]


def timed(
    solve: Callable[..., Any], model: Model, read: Callable[[Any], Record], **options: Any
) -> Record:
    """What `read` finds in the answer of `solve(model, **options)`, with its status and costs.

    A step's seconds are those of the whole run over the rounds of calls: the models cost nothing.
    """
    rounds: list[int] = []

    def counted(x: Tensor) -> Tensor:
        rounds.append(len(x))
        return model(x)

    options = {"max_calls": MAX_CALLS, "vectorized": True, "progress": False} | options
    try:
        with stopwatch() as times, cpu_limit(TIME_LIMIT):
            answer = solve(counted, **options)
        found = {"status": answer.status, "calls": answer.n_calls} | read(answer)
    except OutOfTime:
        found = {"status": "timed_out", "calls": sum(rounds)}
    except Exception as error:
        if not rounds and "data" not in options:
            raise  # A bad option is not a result.
        traceback.print_exc()
        found = {"status": "error", "error": repr(error), "calls": sum(rounds)}
    return found | times | {"step_seconds": round(times["cpu_seconds"] / max(len(rounds), 1), 3)}


def costs(
    runs: list[Record], targets: Mapping[str, int | None], seconds: float = 1
) -> list[Measure]:
    """How the runs ended and what they took. `targets` has each problem's calls, if it has any."""
    by_name = {name: select(runs, problem=name) for name in targets}
    calls = {name: ratio(median_of(it, "calls"), targets[name]) for name, it in by_name.items()}
    steps = {name: median_of(it, "step_seconds") for name, it in by_name.items()}
    return [
        share("Converged", [run["status"] == "converged" for run in runs], None),
        worst("Calls / target, largest", calls, ".2f", ("≤", 1)),
        worst("Seconds a step, largest", steps, ".2f", ("≤", seconds)),
    ]


@dataclass(frozen=True)
class Program:
    """A benchmark of one question. The group "unseen" runs only if it is named.

    Attributes:
        groups: The problems' names, by group.
        variants: For a problem and a seed, the further fields of the key of each of its runs.
        describe: What a run's line says besides its costs.
    """

    store: Store
    groups: Mapping[str, list[str]]
    measure: Callable[..., Record]
    describe: Callable[[Record], str]
    summary: Callable[[list[Record]], Summary]
    variants: Callable[[str, int], Iterable[Record]] = lambda problem, seed: [{}]

    def main(self, description: str | None) -> None:
        args = self._parser(description).parse_args()
        names = [name for it in args.problems for name in self.groups.get(it, [it])]
        runs = [
            {"problem": name, **variant, "seed": seed, "device": args.device}
            for seed in range(args.runs)
            for name in names
            for variant in self.variants(name, seed)
        ]
        complete(self.store, args.results, runs, self.measure, self._line)
        stored = replace(self.store, directory=args.results).records()
        wanted = set(map(self.store.identity, runs))
        summary = self.summary([it for it in stored if self.store.identity(it) in wanted])
        known = {key: [it for it in all_ if it.value is not None] for key, all_ in summary.items()}
        print(listing({title: measures for title, measures in known.items() if measures}))

    def _parser(self, description: str | None) -> argparse.ArgumentParser:
        parser = base_parser(description)
        parser.add_argument(
            "--problems",
            nargs="+",
            choices=[*self.groups, *(name for names in self.groups.values() for name in names)],
            default=[group for group in self.groups if group != "unseen"],
            metavar="NAME",
            help=f"problems, or groups of them: {', '.join(self.groups)}",
        )
        parser.add_argument("--runs", type=positive, default=10, help="seeds for every problem")
        return parser

    def _line(self, record: Record) -> str:
        run = " ".join(str(record[field]) for field in self.store.key if field != "device")
        costs = f"{record['calls']} calls, {record['cpu_seconds']:.1f} s"
        ended = record["status"] in ("error", "timed_out")
        return f"{run}: {record['status']}, {costs}" + (
            "" if ended else f", {self.describe(record)}"
        )


def by_group(
    groups: dict[str, list[str]],
    measures: Callable[[list[Record]], list[Measure]],
    records: list[Record],
) -> Summary:
    """The `measures` of the tuned and of the unseen problems."""
    return {
        title: measures([run for run in records if run["problem"] in groups[group]])
        for group, title in (("tuned", "Tuned on"), ("unseen", "Unseen"))
    }

"""`torchrel run --check`: one run at the medians, which shows what was written and read."""

import shlex
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from torchrel._base import HOST
from torchrel.cli.console import say
from torchrel.cli.declared import naming, options_of, question_of, results_of, solver_of
from torchrel.cli.settings import show_inputs
from torchrel.cli.study_file import StudyFile
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.solver.external import ExternalSolver, setup_of
from torchrel.evaluation.solver.templates import values_of
from torchrel.inputs import Inputs
from torchrel.records.bounds import extent, with_bounds
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array, median_point
from torchrel.records.rows import Rows
from torchrel.study.earlier import check_coarse, read_data
from torchrel.study.loop import Loop
from torchrel.study.options import OF_STUDY

# A list is cut short after this many lines. The run's folder has the whole files.
_MOST_LINES = 30


def try_once(study: StudyFile) -> None:
    """Check the `study` as a start would, and run each of its solvers once. Nothing is stored."""
    question, options = question_of(study), options_of(study)
    with naming("options"):
        in_memory = {key: options[key] for key in options.keys() & OF_STUDY} | {"directory": None}
        loop = Loop(question, "coarse" in options, **in_memory)
        if "coarse" in options:
            check_coarse(options["coarse"], loop.options)
    if "data" in options:
        with naming("options.data"):
            read_data(loop, options["data"], blanks=True)
    say("The inputs:")
    show_inputs(loop.inputs)
    x = median_point(loop.inputs)[None]
    outcome = _run(study, "solver", loop.inputs, x)
    loop.tell(Rows(x, [outcome], [0]))  # This checks the outputs against `system` and `given`.
    if loop.options.gradient and outcome.gradient is None:
        raise ValueError("`options.gradient` is true, but the results file has no gradient.")
    if "coarse" in study:
        _run(study, "coarse", loop.inputs, x)
    say("The check has passed. Leave out --check to run the study.")


def _run(study: StudyFile, table: str, inputs: Inputs, x: Array) -> Outcome:
    """Run the solver of a table at the point `x`, 1 × d, and show each stage as it comes."""
    results = results_of(study, table)

    def read(folder: Path) -> Any:
        say(f"The run's folder is kept: {folder}")
        _show(f"{results.name} holds:", results.text(folder).split("\n"))
        return results(folder)

    solver = solver_of(study, table, read)
    with naming(table):
        if table == "coarse":
            model = Model.coarse(solver, inputs, False)
        else:
            model = Model(solver, inputs, False, results.gradient)
        _show(f"For [{table}], at the medians, this is written:", _written(solver, inputs, x))
    outcome = model.read(model.bind(x, HOST)(), x)[0]
    _show("That is read as:", _meanings(study, table, outcome, inputs))
    return outcome


def _written(solver: ExternalSolver, inputs: Inputs, x: Array) -> Iterable[str]:
    """The command, and each line of a template that the values change."""
    setup, values = setup_of(solver), values_of(inputs.arguments(x[0]))
    words = [str(setup.program), *(each.fill(values) for each in setup.arguments)]
    yield f"command: {shlex.join(words)}"
    contents = setup.contents
    for (name, text), template in zip(contents.texts.items(), contents.templates, strict=True):
        lines = zip(text.splitlines(), template.fill(values).splitlines(), strict=False)
        for number, (before, after) in enumerate(lines, 1):
            if before != after:
                yield f"{name}, line {number}: {after.lstrip(chr(0xFEFF)).expandtabs(1)}"


def _meanings(study: StudyFile, table: str, outcome: Outcome, inputs: Inputs) -> Iterable[str]:
    """Each output with what it means for the study, and any gradient by input."""
    values, kinds, seen = outcome.values, outcome.kinds, study.get("options", {}).get("given", {})
    entries = values if kinds is None else with_bounds(values, kinds)
    limited = {*study[table].get("upper_limits", ()), *study[table].get("lower_limits", ())}
    gradients = dict(zip(*outcome.gradient, strict=True)) if outcome.gradient else {}
    fails = extent(values, kinds)[1] <= 0
    for k, name in enumerate(outcome.margins or ()):
        names = {name, name.partition("[")[0]}  # A member of an array goes by both.
        if "exceedance" in study:
            yield f"{name}: the response is {entries[k]}"
        elif names & seen.keys():
            yield f"{name}: the output that was seen is {entries[k]}"
        else:
            margin = "the margin to its limit" if names & limited else "the margin"
            alarm = ", so it FAILS at the medians. Check its sign." if fails[k] else ""
            yield f"{name}: {margin} is {entries[k]}{alarm}"
        for input_name, slope in zip(inputs.random_names, gradients.get(k, ()), strict=False):
            yield f"  its derivative in {input_name}: {slope}"


def _show(title: str, lines: Iterable[str]) -> None:
    first = list(islice(lines, _MOST_LINES + 1))
    say(title)
    for line in [*first[:_MOST_LINES], *["…"] * (len(first) > _MOST_LINES)]:
        say(f"  {line}")

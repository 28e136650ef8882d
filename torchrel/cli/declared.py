"""Turns a study file into the arguments of an analysis: its question, its solver and its options.

The working directory must be the file's folder, to which its paths are relative.
"""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchrel.cli.console import message_of
from torchrel.cli.study_file import StudyFile
from torchrel.evaluation.solver.external import ExternalSolver, setup_of
from torchrel.evaluation.solver.results import ResultsFile
from torchrel.explain.factors import read_characteristic
from torchrel.inputs import Copula, Inputs
from torchrel.inputs.joint.table_families import build, family_named
from torchrel.learning.question import Question
from torchrel.questions.lifetime import Lifespan
from torchrel.questions.probability import Probability
from torchrel.questions.sweeps.curve import CurveSweep
from torchrel.questions.sweeps.surface import SurfaceSweep
from torchrel.questions.tail import Exceedance
from torchrel.study.coarse import Coarse
from torchrel.study.stored import look_at

# The keys of a solver's table that are arguments of its `ResultsFile`.
_READING = ("outputs", "upper_limits", "lower_limits")
# The defaults of each question's table, which are those of the function of the same name.
DEFAULTS: dict[str, dict[str, Any]] = {
    "exceedance": {"probabilities": (1e-2, 1e-6), "side": "upper"},
    "lifetime": {"renewed": (), "min_pf": 1e-9},
    "sweep": {"min_pf": 1e-9},
}


@contextlib.contextmanager
def naming(key: str) -> Iterator[None]:
    """Put the study file's `key` in front of the message of an error that it causes."""
    try:
        yield
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"`{key}` in the study file: {message_of(error)}") from error


def question_of(study: StudyFile) -> Question[Any]:
    """Return the question that the `study` asks, with its inputs."""
    inputs = _inputs(study)
    with naming("report.characteristic"):
        read_characteristic(study.get("report", {}).get("characteristic", {}), inputs.random_names)
    is_surface = len(study.get("sweep", {}).get("ranges", ())) > 1
    kinds: dict[str, Callable[..., Question[Any]]] = {
        "exceedance": Exceedance,
        "lifetime": Lifespan,
        "sweep": SurfaceSweep if is_surface else CurveSweep,
    }
    for table in kinds.keys() & study.keys():
        with naming(table):
            return kinds[table](inputs, **DEFAULTS[table] | study[table])
    with naming("options.target_beta"):
        return Probability(inputs, study.get("options", {}).get("target_beta"))


def results_of(study: StudyFile, table: str) -> ResultsFile:
    """Return the reader of the results of the `study`'s `table`, "solver" or "coarse"."""
    reading = {key: study[table][key] for key in _READING if key in study[table]}
    gradient = table == "solver" and study.get("options", {}).get("gradient", False)
    results = ResultsFile(study[table]["results"], **reading, gradient=gradient)
    with naming(table):
        if Path(results.name).anchor or ".." in Path(results.name).parts:
            raise ValueError(
                f"`results` must name a file in the run's own folder, unlike {results.name}. "
                "Elsewhere, one run could read the result of another."
            )
        for name in results.upper_limits.keys() & results.lower_limits.keys():
            raise ValueError(
                f"{name!r} is in both `upper_limits` and `lower_limits`. Let the solver write it "
                "twice, under two names."
            )
    return results


def solver_of(
    study: StudyFile, table: str, read: Callable[[Path], Any] | None = None
) -> ExternalSolver:
    """Make a solver.

    Args:
        study: The study file.
        table: "solver" or "coarse".
        read: For a trial run, a reader in place of the results file's. The run's folder is kept.

    Returns:
        The solver.
    """
    results, others = results_of(study, table), (*_READING, "command", "results", "cost")
    arguments = {key: value for key, value in study[table].items() if key not in others}
    if read is not None:
        arguments["keep"] = True
    command = [
        Path(word["path"].replace("\\", "/")) if isinstance(word, dict) else str(word)
        for word in study[table]["command"]
    ]
    with naming(table):
        solver = ExternalSolver(command, read or results, **arguments)
        if stale := setup_of(solver).contents.source(results.name):
            raise ValueError(
                f"`results` names {results.name}, but each run would start with a copy of {stale} "
                "under that name. Remove it, so that an old result cannot be taken for a new one."
            )
    return solver


def options_of(study: StudyFile) -> dict[str, Any]:
    """Return the `study`'s options as `analyze` takes them, apart from the target and executor."""
    options = {"progress": True, **study.get("options", {}), "directory": study["directory"]}
    for key in ("target_beta", "scheduler"):
        options.pop(key, None)
    for key in options.keys() & {"data", "coarse"}:
        with naming(f"options.{key}"):
            path = Path(options[key]).resolve(strict=True)
            options[key] = look_at(path).result() if path.is_dir() else path
    if "given" in options:
        options["given"] = {name: _seen(name, entry) for name, entry in options["given"].items()}
    if "coarse" in study:
        model = solver_of(study, "coarse")
        with naming("coarse.cost"):
            options["coarse"] = Coarse(model, cost=study["coarse"]["cost"])
    return options


def _inputs(study: StudyFile) -> Inputs:
    reading = {key: study.get(key) for key in ("sheet", "decimal", "encoding")}
    with naming("inputs"):
        table = Inputs.from_table(study["inputs"], **reading)
    if not (keys := [key for key in ("correlation", "copula", "periodic") if key in study]):
        return table
    with naming("` or `".join(keys)):
        correlation = {(a, b): rho for a, b, rho in study.get("correlation", ())}
        if len(correlation) < len(study.get("correlation", ())):
            raise ValueError("A pair of inputs has two coefficients. Keep one.")
        copulas = study.get("copula", [])
        copulas = [Copula(**each) for each in ([copulas] if isinstance(copulas, dict) else copulas)]
        periodic = {**table.periodic, **study.get("periodic", {})}
        return Inputs(
            table.variables, correlation, copula=copulas, units=table.units, periodic=periodic
        )


def _seen(name: str, entry: Any) -> Any:
    """An entry of `given`: a range as it is, or the distribution of a measurement."""
    if not isinstance(entry, dict):
        return entry
    with naming(f"options.given.{name}"):
        numbers = dict(entry)
        word = numbers.pop("distribution", "normal")
        if (family := family_named(word)[0]) in (None, "Discrete", "Constant"):
            raise ValueError(f'{word!r} is no continuous distribution. Write "normal", say.')
        return build(family, numbers)[0]

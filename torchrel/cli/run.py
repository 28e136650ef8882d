"""The command `torchrel run`, which answers the question of a study file and writes its report."""

import contextlib
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchrel._base import ReliabilityWarning, Status
from torchrel.analysis import verify
from torchrel.cli.console import remark, say
from torchrel.cli.declared import naming, options_of, question_of, solver_of
from torchrel.cli.status import write_report
from torchrel.cli.study_file import StudyFile
from torchrel.cli.trial import try_once
from torchrel.evaluation.driver import running
from torchrel.explain.tables import as_text, tables_of
from torchrel.study.options import OF_VERIFY


def run(args: Namespace) -> None:
    """`torchrel run`: start or resume the study in `args.study`, or with `--check` try one run."""
    # A warning about the inputs or the data must appear before the runs are paid for.
    warnings.simplefilter("default", ReliabilityWarning)
    with contextlib.chdir(Path(args.file).parent):
        (try_once if args.check else _answer)(args.study)


def _answer(study: StudyFile) -> None:
    question, solver = question_of(study), solver_of(study, "solver")
    options: Any = options_of(study)
    directory, check = Path(study["directory"]), None
    with _dask_client(study.get("options", {}).get("scheduler")) as options["executor"]:
        answer = running.run(solver, question, options)
        print(as_text(tables_of(answer)), end="\n\n", flush=True)
        if "verify" in study and answer.converged:
            # A verification belongs to one result, so a study that goes on later needs another.
            own = {"directory": directory / f"verify-after-{answer.n_calls}"} | study["verify"]
            shared = {key: options[key] for key in options.keys() & OF_VERIFY}
            check = verify(solver, answer, **shared | own)
            print(as_text(tables_of(check)), end="\n\n", flush=True)
        elif "verify" in study:
            remark("The answer has not converged, so no runs were spent on verifying it.")
    cover = dict(study.get("report", {}))
    path = Path(cover.pop("path", directory / "report.html")).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_report(answer, path, **cover, check=check)
    if answer.status == Status.MAX_CALLS:
        say("To go on, raise max_calls under [options], and run the file again.")


def _dask_client(scheduler: str | None) -> contextlib.AbstractContextManager[Any]:
    """Connect to the scheduler at an address, or to the one in a file that it has written."""
    if scheduler is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('`options.scheduler` needs Dask: install the extra "dask".') from None
    with naming("options.scheduler"):
        if scheduler.endswith(".json"):
            # Dask would wait for ever for a missing file.
            return Client(scheduler_file=Path(scheduler).resolve(strict=True), set_as_default=False)
        return Client(scheduler, set_as_default=False)

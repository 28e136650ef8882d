"""What the answers to all questions have in common: how the study ended, and its runs.

Users see an answer's public attributes. Whatever else a report, a plot or a later study needs is in
its `AnswerRecord`, which `record_of` returns.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchrel._base import Status
from torchrel.explain.tables import Tabulated, json_ready
from torchrel.inputs import Inputs, joint_of
from torchrel.learning.sources import Sources
from torchrel.models.calibrated.calibration import PredictionErrors
from torchrel.records.bounds import Bound
from torchrel.records.data import Evaluations
from torchrel.records.journal import release
from torchrel.results.final import FinalState

if TYPE_CHECKING:
    import pandas as pd

    from torchrel.results.design import DesignSurrogates
    from torchrel.results.surface import SurfaceSurrogates

# The attributes that `to_dict` takes as they are.
_PLAIN = (
    "converged",
    "status",
    "n_calls",
    "n_failed",
    "n_coarse_calls",
    "surrogate",
    "notes",
    "origins",
    "seed",
)


@dataclass(frozen=True)
class Checks:
    """The checks that the stopping rule made before it accepted the answer.

    Attributes:
        probes: How many runs searched for missed failure modes. None for a rule without checks.
        coverage: The fraction of hypothetical steep modes, one in each direction, that some run
            would have revealed.
        exact: Whether Pf is a sum over discrete states that were all run.
        confirmed: Whether the answer held through the audits, which are runs made to test it.
        errors: Each surrogate's errors in predicting values before they were run.
        noisy: Whether a surrogate smooths the values and does not interpolate them.
    """

    probes: int | None = None
    coverage: float | None = None
    exact: bool = False
    confirmed: bool = False
    errors: tuple[PredictionErrors, ...] = ()
    noisy: bool = False


@dataclass(frozen=True)
class AnswerRecord:
    """What the package knows about an answer beyond its public attributes.

    Attributes:
        space: The inputs whose names are the columns of the answer's `X`. With parameters, they
            span all values of those.
        sources: The runs, and which of them the answer rests on.
        checks: What the stopping rule checked.
        options: The study's options, as in its journal.
        fingerprint: The digest of g, if one was taken.
        directory: Where the study is stored, if it is.
        version: The release of torchrel that computed the answer.
        final: For a `Result`, its surrogates and its pool. None if it has too few runs.
        surrogates: For a `Design`, its surrogates. None if it has too few runs or was pickled.
        surface: The same for a `Surface`.
        ends: For a `Curve`, the inputs at both ends of its range, by the parameter's value.
    """

    space: Inputs
    sources: Sources
    checks: Checks = Checks()
    options: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: str | None = None
    directory: Path | None = None
    version: str = field(default_factory=release)
    final: FinalState | None = None
    surrogates: "DesignSurrogates | None" = None
    surface: "SurfaceSurrogates | None" = None
    ends: Mapping[float, Inputs] = field(default_factory=dict)

    @property
    def runs(self) -> Evaluations:
        """All runs, on the host, with the values that the model returned."""
        return self.sources.told if self.sources.returned is None else self.sources.returned


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer(Tabulated):
    """The base of all answers. `Result` explains the attributes."""

    status: str
    n_calls: int
    n_failed: int
    n_coarse_calls: int = 0
    X: Tensor
    y: Tensor
    origins: tuple[str, ...]
    surrogate: str = "none"
    notes: tuple[str, ...]
    seed: int
    _record: AnswerRecord

    def __post_init__(self) -> None:
        # Users get a plain string, which prints and serializes as any other does.
        object.__setattr__(self, "status", str(self.status))

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status == Status.CONVERGED

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        project: str | None = None,
        author: str | None = None,
        text: str | None = None,
        characteristic: Mapping[str, float] | None = None,
        check: "Answer | None" = None,
    ) -> Path:
        """Write the answer as one self-contained HTML page that a checker can review and sign.

        Args:
            path: The file to write. Its name must end in .html.
            title: The page's heading.
            project: The name or number of the project, which is shown under the heading.
            author: Who made the calculation, which is shown there too.
            text: Free text, such as the purpose and the assumptions. A blank line starts a new
                paragraph. It is shown as it is written, and is not read as HTML or Markdown.
            characteristic: Characteristic values by input. Design values are related to these in
                place of the means.
            check: What `verify` returned for this answer.

        Returns:
            The path of the page.
        """
        # The report imports every kind of answer, so it cannot be imported before them.
        from torchrel.report.write import Cover, write_report

        return write_report(self, path, Cover(title, project, author, text), characteristic, check)

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the runs.

        Returns:
            A DataFrame with a column for each input and each margin, in the form that `data=`
            takes. A bound is an `AtLeast` or `AtMost`, and is saved as >0.4 or <=0.
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError('to_frame needs pandas: install the extra "tables".') from None
        runs, space = self._record.runs, self._record.space
        if clash := [name for name in space.names if name in runs.margins]:
            raise ValueError(f"{clash[0]!r} names both an input and a margin. Use .X and .y.")
        frame = pd.DataFrame(runs.x.numpy(force=True), columns=list(space.names), copy=True)
        for states in joint_of(space).discrete:
            labels = dict(zip(states.law.values, states.law.labels, strict=True))
            frame[states.name] = frame[states.name].map(labels)
        values = pd.DataFrame(runs.entries, columns=list(runs.margins)).infer_objects()
        return pd.concat([frame, values], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """Convert the answer to plain data. The model and the pool are left out.

        Returns:
            The numbers and the runs as strict JSON, with None for a number that is not finite. `X`,
            and the `y` of a system, are dicts of columns by name. A bound is text, as in ">0.4".
        """
        told, names = self._record.runs, self._record.space.names
        y = [
            [str(e) if isinstance(e, Bound) else e for e in own] for own in told.entries.T.tolist()
        ]
        runs = {
            "X": dict(zip(names, self.X.T.tolist(), strict=True)),
            "y": dict(zip(told.margins, y, strict=True)) if len(y) > 1 else y[0],
        }
        return json_ready(self._numbers() | self._attributes(*_PLAIN) | runs)

    def _attributes(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _numbers(self) -> dict[str, Any]:
        """The entries of `to_dict` that belong to this kind of answer."""
        raise NotImplementedError


def record_of(answer: Answer) -> AnswerRecord:
    """Return the record behind `answer`. It is no attribute, so that it stays out of the API."""
    return answer._record

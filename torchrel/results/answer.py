"""What the answers to all questions have in common: how the study ended, and its runs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchrel._base.status import Status
from torchrel.explain.tables import Tabulated, json_ready
from torchrel.inputs import Inputs
from torchrel.inputs.joint.inputs import joint_of
from torchrel.models.calibrated.calibration import PredictionErrors
from torchrel.records.data import Evaluations
from torchrel.records.journal import release
from torchrel.results.sources import Sources

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = ("converged", "status", "n_calls", "n_failed", "surrogate", "notes", "origins", "seed")


@dataclass(frozen=True)
class Provenance:
    """What a reviewer needs to repeat a study. `options` are as in its journal."""

    options: Mapping[str, Any] = field(default_factory=dict)
    fingerprint: str | None = None
    directory: Path | None = None
    version: str = field(default_factory=release)


@dataclass(frozen=True)
class Checks:
    """What the stopping rule did before it believed the answer."""

    probes: int | None = None
    """How many runs looked for missed modes. None for a rule that makes no checks."""
    coverage: float | None = None
    """The share of the steep modes pictured that the runs would have met."""
    exact: bool = False
    """Whether Pf is a sum over discrete states that were all run."""
    confirmed: bool = False
    """Whether the answer held through the audits."""
    errors: tuple[PredictionErrors, ...] = ()
    """Of each surrogate, before it learnt the values."""
    noisy: bool = False
    """Whether a surrogate smooths the values."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer(Tabulated):
    """See `Result` for the attributes."""

    status: str
    n_calls: int
    n_failed: int
    X: Tensor
    y: Tensor
    origins: tuple[str, ...]
    surrogate: str
    notes: tuple[str, ...]
    seed: int
    _told: Evaluations
    _space: Inputs
    """Inputs whose names are the columns of `X`."""
    _checks: Checks = Checks()
    _sources: Sources | None = None
    _provenance: Provenance = field(default_factory=Provenance)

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
        characteristic: Mapping[str, float] | None = None,
        check: "Answer | None" = None,
    ) -> Path:
        """Write one self-contained HTML page that a reviewer can check, and return its path.

        Args:
            characteristic: Values by input, to which design values are related in place of means.
            check: What `verify` returned for this result.
        """
        from torchrel.report import write_report  # It draws on all that is built on this class.

        return write_report(self, path, title=title, characteristic=characteristic, check=check)

    def to_frame(self) -> "pd.DataFrame":
        """The runs as a table, with a column for each input and margin, as `data=` takes it."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError('to_frame needs pandas: install the extra "tables".') from None
        told, names = self._told, list(self._space.names)
        if clash := [name for name in names if name in told.margins]:
            raise ValueError(f"{clash[0]!r} names both an input and a margin. Use .X and .y.")
        frame = pd.DataFrame(told.x.numpy(force=True), columns=names, copy=True)
        for states in joint_of(self._space).discrete:
            frame[states.name] = frame[states.name].map(
                dict(zip(states.values, states.labels, strict=True))
            )
        return pd.concat(
            [frame, pd.DataFrame(told.y.numpy(force=True), columns=list(told.margins))], axis=1
        )

    def to_dict(self) -> dict[str, Any]:
        """The numbers and evaluations as strict JSON, with None for a number that is not finite.

        `X` and a system's `y` are columns by name. The model and the pool are left out.
        """
        y: Any = self.y.tolist()
        if len(self._told.margins) > 1:
            y = dict(zip(self._told.margins, self.y.T.tolist(), strict=True))
        runs = {"X": dict(zip(self._space.names, self.X.T.tolist(), strict=True)), "y": y}
        return json_ready(self._numbers() | {name: getattr(self, name) for name in _PLAIN} | runs)

    def _numbers(self) -> dict[str, Any]:
        """Its own part of `to_dict`."""
        raise NotImplementedError

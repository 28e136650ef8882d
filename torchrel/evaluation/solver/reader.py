"""The user's function that forms g from the outputs of a solver run."""

import inspect
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchrel.evaluation.solver.results import ResultsError, ResultsFile
from torchrel.evaluation.solver.templates import canonical


class Reader:
    """Calls the user's `read` with the inputs that it names, and checks that g is finite."""

    def __init__(self, read: Callable[..., Any]) -> None:
        try:
            signature = inspect.signature(read)
            signature.bind_partial(Path())
        except (TypeError, ValueError):
            raise TypeError(
                "`read` must be a function whose first parameter is the run's folder."
            ) from None
        folder, *rest = signature.parameters.values()
        named = [each for each in rest if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        self.required = {each.name for each in named if each.default is each.empty}
        self._named = {each.name for each in named}
        self._takes_all = any(each.kind is each.VAR_KEYWORD for each in rest)
        self._folder = folder.name
        self.function = read

    def takes(self, name: str) -> bool:
        """Whether `read` gets the input of this name."""
        return canonical(name) in self._named or (self._takes_all and name != self._folder)

    def clear(self, folder: Path) -> None:
        """Remove an old results file from a new run's `folder`. A copied folder may have one."""
        if isinstance(self.function, ResultsFile):
            (folder / self.function.name).unlink(missing_ok=True)

    def __call__(self, folder: Path, inputs: Mapping[str, Any]) -> Any:
        keywords = {
            canonical(name) if canonical(name) in self._named else name: value
            for name, value in inputs.items()
            if self.takes(name)
        }
        margins = self.function(folder, **keywords)
        # The second of a pair may be a gradient, which can have gaps.
        is_pair = isinstance(margins, tuple) and len(margins) == 2 and not np.isscalar(margins[1])
        if not _finite(margins[0] if is_pair else margins):
            raise ResultsError(f"its results must be finite numbers, not {margins!r:.200}")
        return margins


def _finite(margins: Any) -> bool:
    if isinstance(margins, np.ndarray) and margins.dtype.kind in "fiu":
        return margins.size > 0 and bool(np.isfinite(np.ma.filled(margins + 0.0, np.nan)).all())
    if hasattr(margins, "tolist"):
        margins = margins.tolist()
    if isinstance(margins, Mapping):
        margins = list(margins.values())
    if isinstance(margins, list | tuple):
        return bool(margins) and all(map(_finite, margins))
    if hasattr(margins, "__float__"):
        return math.isfinite(margins)
    # This import loads PyTorch, which a worker needs for nothing else.
    from torchrel.records.bounds import Bound

    return isinstance(margins, Bound)

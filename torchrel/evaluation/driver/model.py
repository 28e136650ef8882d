"""Calling the user's g: checking its signature, passing it points, and reading its output."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from torchrel.evaluation.solver.external import ExternalSolver, setup_of
from torchrel.evaluation.solver.templates import canonical, sizes_of
from torchrel.evaluation.workers import autograd
from torchrel.inputs import Inputs, joint_of
from torchrel.records.gradients import with_gradients
from torchrel.records.outcomes import Outcome, read_outcome, read_outcomes
from torchrel.records.points import Array, median_point


class Model:
    """The user's g. The constructor refuses a g that cannot take the inputs, before any run.

    Args:
        g: The function or solver.
        inputs: The study's inputs.
        vectorized: The option of that name.
        gradient: The option of that name.
        takes_fewer: Whether g may leave out inputs, as a coarse model may. It then gets only those
            that its parameters or placeholders name.
    """

    def __init__(
        self,
        g: Any,
        inputs: Inputs,
        vectorized: bool,
        gradient: bool | str | None = None,
        *,
        takes_fewer: bool = False,
    ) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function, not {type(g).__name__}: analyze(g, inputs).")
        if inspect.iscoroutinefunction(g):
            raise TypeError("g must not be async. Wrap it: lambda **x: asyncio.run(g(**x)).")
        self.g, self.vectorized, self._inputs = g, vectorized, inputs
        self._gradient = gradient
        self._keywords = {name: name for name in inputs.variables}
        if not isinstance(g, ExternalSolver):
            self._match_signature(takes_fewer)
        elif gradient == "autograd":
            raise ValueError(
                "torch cannot differentiate an ExternalSolver. Let its `read` return the pair "
                "(value, gradient), and pass gradient=True."
            )
        elif vectorized:
            raise ValueError("An ExternalSolver runs one point a call: leave out vectorized=True.")
        else:
            sizes = dict(sizes_of(inputs.arguments(median_point(inputs))))
            for name in setup_of(g).idle(sizes) if takes_fewer else ():
                del self._keywords[name], sizes[name]
            setup_of(g).check(sizes)

    @classmethod
    def coarse(cls, g: Any, inputs: Inputs, vectorized: bool) -> "Model":
        """Wrap a coarse model. It is `vectorized` like g, unless it is an `ExternalSolver`."""
        try:
            as_batch = vectorized and not isinstance(g, ExternalSolver)
            return cls(g, inputs, as_batch, takes_fewer=True)
        except (TypeError, ValueError) as error:
            raise type(error)(f"The coarse model cannot stand in for g. {error}") from None

    def bind(self, x: Array, device: torch.device) -> Callable[[], Any]:
        """A function without arguments that calls g at `x`: n × d, with n = 1 unless vectorized."""
        if self.vectorized and self._gradient == "autograd":
            return partial(autograd.vectorized, self.g, x, device)
        if self.vectorized:
            return partial(self.g, torch.tensor(x, device=device))
        values = self._inputs.arguments(x[0])
        keywords = {key: values[name] for name, key in self._keywords.items()}
        if self._gradient != "autograd":
            return partial(self.g, **keywords)
        discrete = {states.name for states in joint_of(self._inputs).discrete}
        names = {key: name for name, key in self._keywords.items() if name not in discrete}
        return partial(autograd.by_keyword, self.g, keywords, names, device)

    def read(self, output: Any, x: Array) -> list[Outcome]:
        """The outcome at each of the points `x` of one call, from what g returned or raised."""
        is_pair = isinstance(output, tuple) and len(output) == 2
        if is_pair and self._gradient:
            gradient = output[1] if self.vectorized else [output[1]]
            return with_gradients(self._values(output[0], len(x)), gradient, x, self._inputs)
        if is_pair and isinstance(output[1], Mapping):
            raise TypeError("If g returns the pair (value, gradient), pass gradient=True.")
        return self._values(output, len(x))

    def _values(self, output: Any, n: int) -> list[Outcome]:
        if not self.vectorized:
            return [read_outcome(output)]
        # A tuple of columns would be mistaken for rows if there were as many margins as points.
        columns = isinstance(output, tuple) and any(getattr(part, "ndim", 0) for part in output)
        if columns and not hasattr(output, "_asdict"):
            raise TypeError(
                "A vectorized g returned a tuple of arrays. Return several margins as a dict of "
                "columns, or stacked with one row a point: torch.stack(margins, dim=1). For the "
                "pair (value, gradient), pass gradient=True."
            )
        return read_outcomes(output, n)

    def _match_signature(self, takes_fewer: bool) -> None:
        try:
            # Python normalises the names in source code: the micro sign becomes the letter mu.
            parameters = inspect.signature(self.g).parameters
            unmatched = parameters.keys() - self._keywords.keys()
            for name in self._keywords:
                if canonical(name) in unmatched:
                    unmatched.remove(canonical(name))
                    self._keywords[name] = canonical(name)
            # A decorator may supply arguments, so only the outermost signature is checked.
            signature = inspect.signature(self.g, follow_wrapped=False)
        except (TypeError, ValueError):
            return
        if takes_fewer and not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            named = {name: key for name, key in self._keywords.items() if key in parameters}
            # If none of its parameters is an input, all keywords stay, and it is refused below.
            self._keywords = named if named or not parameters else self._keywords
        names = list(self._keywords.values())
        try:
            signature.bind(None) if self.vectorized else signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            if self.vectorized:
                raise TypeError(
                    f"With vectorized=True, g gets one n × {len(self._inputs.names)} tensor, but "
                    f"g{signature} cannot take that ({error}). Write g(X), where "
                    "inputs.arguments(X) gives the inputs by name, or leave out vectorized=True."
                ) from None
            cure = "Name its parameters as the inputs, constants included, or give it **others."
            if len(signature.parameters) == 1:
                cure += " For a g that takes one n × d tensor, pass vectorized=True."
            raise TypeError(
                f"g is called with the keywords {', '.join(names)}, but g{signature} cannot take "
                f"them ({error}). {cure}"
            ) from None

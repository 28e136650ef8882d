"""The option `callback`: shows the user each round's result, and lets them stop the study."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchrel._base import Status
from torchrel.study.loop import Loop


def check_callback(callback: Any) -> None:
    """Refuse, before any run, a callback that could not be called with a result."""
    try:
        if callback is not None:
            inspect.signature(callback).bind(None)
    except ValueError:  # Some built-in functions do not tell their signature.
        pass
    except TypeError as error:
        raise TypeError(
            f"callback must be a function of one argument, the result so far ({error})."
        ) from None
    if inspect.iscoroutinefunction(callback):
        raise TypeError("callback must not be async. Wrap it: lambda r: asyncio.run(f(r)).")


class Observer:
    """Calls the callback once for each new state of the data, from the first estimate on."""

    def __init__(self, loop: Loop[Any], callback: Callable[[Any], Any] | None) -> None:
        self._loop, self._callback = loop, callback
        self._revision = loop.revision  # Of the data that the callback has last seen.
        self._result: Any = None

    def wants_stop(self) -> bool:
        """Show the callback any new runs, and return whether it asks to stop."""
        loop = self._loop
        if self._callback is None or self._revision == loop.revision:
            return False
        if loop.assess().design_remaining:
            return False
        self._revision, self._result = loop.revision, loop.result()
        reply = self._callback(self._result)
        # Only a truth value counts: a lambda may well pass on what `write` or `plot` returns.
        return (reply.tolist() if hasattr(reply, "tolist") else reply) is True

    def result(self) -> Any:
        """The final result. One that the callback has seen is reused, or it would warn twice."""
        is_current = self._result is not None and self._revision == self._loop.revision
        result = self._result if is_current else self._loop.result()
        if result.status != Status.RUNNING:
            return result
        note = "The callback stopped the study. With directory= or data=, it can be continued."
        return replace(result, status=Status.STOPPED, notes=(note, *result.notes))

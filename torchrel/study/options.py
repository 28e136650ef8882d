"""The options of a study: their one definition, their checks, and their form in the journal."""

import inspect
import json
import math
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args

import torch

from torchrel._base import check_count, is_real
from torchrel.inputs import Inputs
from torchrel.learning.estimands.given import Given
from torchrel.learning.method import Method, describe_method
from torchrel.study.bounds import GivenBounds, read_bounds

OnError = Literal["skip", "failure", "raise"]
NOISE_WORDS = ("estimate", "aleatory")
_F = TypeVar("_F", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """Every option, as `Annotated[type, default, scope]`. `Study` and `analyze` explain them.

    The scope says where an option applies: a "stored" one affects the result and is kept in the
    journal, a "local" one says where the study runs on this machine, and a "running" one exists
    only in the functions that call g, such as `analyze`.
    """

    method: Annotated[Method | None, None, "stored"]
    rtol: Annotated[float, 0.05, "stored"]
    batch_size: Annotated[int, 1, "stored"]
    max_calls: Annotated[int, 1000, "stored"]
    system: Annotated[str | Sequence[Sequence[str]] | None, None, "stored"]
    noise: Annotated[float | str | None, None, "stored"]
    gradient: Annotated[bool | Literal["autograd"] | None, None, "stored"]
    given: Annotated[Mapping[str, Any] | None, None, "stored"]
    data: Annotated[Any, None, "running"]
    vectorized: Annotated[bool, False, "running"]
    workers: Annotated[int | None, None, "running"]
    executor: Annotated[Any, None, "running"]
    on_error: Annotated[OnError, "skip", "stored"]
    directory: Annotated[str | os.PathLike[str] | None, None, "local"]
    seed: Annotated[int | None, None, "stored"]
    device: Annotated[torch.device | str | None, None, "local"]
    progress: Annotated[bool | None, None, "running"]
    bounds: Annotated[GivenBounds, None, "stored"]
    retry_failed: Annotated[bool, False, "running"]
    assume_unchanged: Annotated[bool, False, "running"]
    callback: Annotated[Callable[[Any], Any] | None, None, "running"]
    coarse: Annotated[Any, None, "running"]


def _parameters(*scopes: str) -> dict[str, inspect.Parameter]:
    """Return the options of these scopes, as keyword parameters of a function."""
    table = ((name, *get_args(entry)) for name, entry in Keywords.__annotations__.items())
    return {
        name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value, annotation=t)
        for name, t, value, scope in table
        if scope in scopes
    }


STORED = _parameters("stored")
OF_STUDY = _parameters("stored", "local")
OF_ANALYZE = _parameters("stored", "local", "running")
# A verification takes its numerics from the result, and has no earlier runs or rounds.
_CHECKING = "vectorized workers executor directory seed progress assume_unchanged"
OF_VERIFY = {name: OF_ANALYZE[name] for name in _CHECKING.split()}


def takes(options: Mapping[str, inspect.Parameter]) -> Callable[[_F], _F]:
    """Make `help` and `inspect.signature` list the options of a function that takes `**options`.

    Args:
        options: The options that the function takes, such as `OF_STUDY`.

    Returns:
        A decorator that sets the function's signature, and does not change what it does.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        # The sort is stable, so the options come before the function's own keywords.
        ordered = sorted([*options.values(), *own], key=lambda each: each.kind)
        function.__signature__ = signature.replace(parameters=ordered)
        return function

    return decorate


class Options(SimpleNamespace):
    """The values of the options in `Keywords`, as attributes."""

    @classmethod
    def read(cls, given: Mapping[str, Any], known: Mapping[str, inspect.Parameter]) -> "Options":
        """Check a user's options, and fill in the defaults.

        Args:
            given: The options that the user gave.
            known: All options that apply, such as `OF_STUDY`. Any other raises TypeError.

        Returns:
            A value for each option.
        """
        if unknown := sorted(given.keys() - known.keys()):
            raise TypeError(
                f"There is no option {', '.join(unknown)} here. Those that apply are: "
                f"{', '.join(known)}."
            )
        options = cls(**{name: given.get(name, each.default) for name, each in OF_ANALYZE.items()})
        check_count("batch_size", options.batch_size)
        check_count("max_calls", options.max_calls)
        if (on_error := options.on_error) not in get_args(OnError):
            raise ValueError(f"on_error must be 'skip', 'failure' or 'raise', not {on_error!r}.")
        _check_numerics(options.method, options.rtol, options.noise)
        _check_system(options.system)
        options.given = Given.read(options.given)
        gradient = options.gradient
        if not isinstance(gradient, bool | None) and str(gradient) != "autograd":
            raise TypeError(
                'gradient must be True, for a g that returns (value, gradient), or "autograd", for '
                f"a g that is written in torch. Got {gradient!r:.80}."
            )
        return options

    def resolve(self, inputs: Inputs, stored_seed: int | None) -> None:
        """Check the seed, the bounds and the device, and replace each by its definite value.

        Args:
            inputs: The study's inputs.
            stored_seed: The seed to use if none was given. If there is none either, one is drawn
                without touching any global random state.
        """
        seeds = (self.seed, stored_seed, secrets.randbits(32))
        seed = next(each for each in seeds if each is not None)
        check_count("seed", seed, least=0)
        if seed >= 2**63:
            raise ValueError(f"seed must lie between 0 and 2**63 - 1, not {seed}.")
        self.seed: Any = int(seed)
        self.bounds: Any = read_bounds(self.bounds, inputs)
        self.device: Any = _usable_device(self.device)

    def describe(self) -> dict[str, Any]:
        """Return the stored options in the journal's form.

        Those that the first release lacked are left out unless they are set.
        """
        bounds = {
            name: [end if math.isfinite(end) else None for end in limits]
            for name, limits in self.bounds.items()
        }
        values = vars(self) | {"method": describe_method(self.method), "bounds": bounds}
        values["given"] = self.given.describe()
        unused = {"bounds": not bounds, "gradient": self.gradient is None, "given": not self.given}
        stored = {name: values[name] for name in STORED if not unused.get(name)}
        return json.loads(json.dumps(stored, default=_for_json))


def _check_numerics(method: object, rtol: Any, noise: Any) -> None:
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must be None, a Method or the result of paper_method(...), got {method!r}."
        )
    if not (is_real(rtol) and 0 < rtol < 1):
        raise ValueError(f"rtol must lie between 0 and 1, as 0.05 for 5 %. Got {rtol!r}.")
    is_word = isinstance(noise, str) and noise in NOISE_WORDS
    if not (noise is None or is_word or (is_real(noise) and 0 <= noise < math.inf)):
        raise ValueError(
            'noise must be None, the deviation of the noise in g, or "estimate"; or "aleatory" for '
            f"a scatter that is real and counts in Pf. Got {noise!r}."
        )


def _check_system(system: object) -> None:
    def is_cut_set(members: Any) -> bool:
        is_filled = isinstance(members, list | tuple | set | frozenset) and len(members) > 0
        return is_filled and all(isinstance(name, str) for name in members)

    has_cut_sets = isinstance(system, list | tuple) and system and all(map(is_cut_set, system))
    if not (has_cut_sets or system in (None, "series", "parallel")):
        raise ValueError(
            'system must be "series", "parallel", or a list of cut sets of margins\' names such '
            f'as [["stress"], ["weld", "bolt"]]. Got {system!r}.'
        )


def _usable_device(device: torch.device | str | None) -> torch.device:
    """Return the given device, or the CPU. Raises ValueError unless it can hold float64 numbers."""
    try:
        probe = torch.zeros(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
    except Exception as error:  # Each backend reports its absence with another type of exception.
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"device={device!r} is not available for float64 work here ({reason}). "
            "Pass device='cpu', or a GPU that this build of torch can use."
        ) from None
    return probe.device


def _for_json(value: Any) -> Any:
    """Convert what JSON lacks: a cut set that was given as a set, or a number of another type."""
    if isinstance(value, set | frozenset):
        return sorted(value)
    return value.tolist() if hasattr(value, "tolist") else float(value)

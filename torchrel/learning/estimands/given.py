"""The option `given`: evidence on outputs of g, and its likelihood under a surrogate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchrel._base import is_real
from torchrel.inputs import DiscreteLaw, Inputs, Law, joint_of, label, spec
from torchrel.inputs.laws.law import normal_log_density
from torchrel.models.gp.warps import Warp
from torchrel.records.data import Evaluations
from torchrel.records.margins import MEMBER, Margins, Output

_EXAMPLE = "{'proof': (0, None), 'depth': Normal(mean=1.5, std=0.2)}"
# The surrogate of a measured output must be accurate within this many measurement errors of the
# measured value. Farther away, the likelihood is negligible.
_MEASURED_REACH = 4.0
# The Gauss–Hermite rule that averages a measurement's likelihood over the surrogate's error. Few
# nodes are enough, since the rule is exact for a normal measurement.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# Outside its support, a log likelihood is taken as that of a normal one, lowered by this much. That
# adds nothing to a sum, and still leads a pool towards the support.
_FLOOR = 60.0
# The levels of a range lie this share inside its ends, so that a plateau on an end is recognised.
_INSIDE = 1e-9

Ends = tuple[float, float]


@dataclass(frozen=True)
class SeenRange:
    """An output was seen to lie between `low` and `high`, either of which may be infinite."""

    low: float
    high: float
    width: ClassVar[float] = 0.0
    """Unlike a `Measurement`, it has no error."""

    def __str__(self) -> str:
        if math.isinf(self.low):
            return f"at most {self.high:g}"
        return f"from {self.low:g} to {self.high:g}" if self.levels else f"above {self.low:g}"

    @property
    def centre(self) -> float:
        """What is subtracted from the output before it is fitted: the end, or the middle."""
        ends = [end for end in (self.low, self.high) if math.isfinite(end)]
        return sum(ends) / len(ends)

    @property
    def levels(self) -> Ends | None:
        """The range in which the fitted output must be accurate, or None if only its sign must."""
        half = (1 - _INSIDE) * (self.high - self.low) / 2
        return (-half, half) if math.isfinite(half) else None

    def ends(self, plateaus: Ends) -> Ends:
        """The range minus `centre`, for an output that is cut off at a floor and a ceiling.

        A plateau within the range stands for all that the surrogate has beyond it.
        """
        low, high = self.low - self.centre, self.high - self.centre
        if not self.levels:
            return low, high
        return -math.inf if plateaus[0] >= low else low, math.inf if plateaus[1] <= high else high

    def likelihood(self, mean: Tensor, std: Tensor, warp: Warp, plateaus: Ends) -> Tensor:
        """Average the likelihood over a surrogate's posterior.

        Args:
            mean, std: The posterior at N points, of the warped output minus `centre`.
            warp: That warp.
            plateaus: The floor and the ceiling at which the output minus `centre` is cut off.

        Returns:
            3 × N: the log likelihood, its derivative in `mean` times `std`, and the deviance, which
            is −2 log of the likelihood over its peak.
        """
        low, high = (end if math.isinf(end) else warp.of_number(end) for end in self.ends(plateaus))
        a, b = (low - mean) / std, (high - mean) / std
        # The difference of two probabilities keeps its digits in the lower tail.
        outer, inner = (torch.special.log_ndtr(end) for end in (a.minimum(-b), b.minimum(-a)))
        log = inner + (-(outer - inner).clamp(max=-1e-300).expm1()).log()
        of_low, of_high = ((normal_log_density(end) - log).clamp(max=10).exp() for end in (a, b))
        return torch.stack([log, of_low - of_high, -2 * log])


@dataclass(frozen=True)
class Measurement:
    """The density of `law` is the likelihood of a measurement, given the output's true value.

    Attributes:
        variable: The distribution, as the user gave it.
        law: Its numerics.
        centre: Its median, which is subtracted from the output before that is fitted.
        width: Half the distance between its quantiles at ± 1 standard deviation.
    """

    variable: Any
    law: Law
    centre: float
    width: float

    def __str__(self) -> str:
        return f"measured as {label(self.variable)}"

    @property
    def levels(self) -> Ends:
        """See `SeenRange.levels`."""
        return -_MEASURED_REACH * self.width, _MEASURED_REACH * self.width

    def ends(self, plateaus: Ends) -> Ends:
        """The range of the output minus `centre` and minus the measurement's error."""
        return 0.0, 0.0

    def likelihood(self, mean: Tensor, std: Tensor, warp: Warp, plateaus: Ends) -> Tensor:
        """See `SeenRange.likelihood`.

        The nodes lie where the posterior and a normal approximation of the likelihood overlap, so
        the rule holds whichever of the two is the narrower. The warp is linearised at each point.
        """
        value = warp.inverse(mean).clamp(-1e100, 1e100)
        error = (std * (-warp.log_slope(value)).exp()).nan_to_num(0.0).clamp(max=1e100)
        width = error.hypot(error.new_tensor(self.width))
        nodes, weights = (mean.new_tensor(each).unsqueeze(1) for each in (_NODES, _NODE_WEIGHTS))
        scores = (nodes * self.width - error / width * value) / width
        values = (value + error * scores).clamp(*plateaus)
        floor = normal_log_density(values / self.width) - math.log(self.width) - _FLOOR
        terms = self.law.log_density(values + self.centre).nan_to_num(-math.inf).maximum(floor)
        terms += (weights * self.width / width).log() + normal_log_density(scores) + nodes**2 / 2
        log = terms.logsumexp(0)
        deviance = -2 * log - (2 * math.pi * width.square()).log()
        return torch.stack([log, (terms.softmax(0) * scores).sum(0), deviance])


Seen = SeenRange | Measurement


@dataclass(frozen=True)
class Given:
    """The checked option. It is false if it names no output.

    Attributes:
        seen: What was seen, by the name of an output or of a member of one. None if nothing was.
    """

    seen: Mapping[str, Seen | None]

    def __bool__(self) -> bool:
        return bool(self.seen)

    def __str__(self) -> str:
        return "; ".join(f"{name} {seen or 'not seen'}" for name, seen in self.seen.items())

    @staticmethod
    def read(given: Any) -> "Given":
        """Check the option as a user gave it."""
        if isinstance(given, Given):
            return given
        given = {} if given is None else given
        if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
            raise TypeError(
                f"given must be a dict by the names of outputs of g, as in {_EXAMPLE}. "
                f"Got {given!r:.80}."
            )
        return Given({name: _read(name, entry) for name, entry in given.items()})

    def describe(self) -> dict[str, Any]:
        """Return the option as a journal has it: pairs, and distributions as for the inputs."""

        def entry(seen: Seen | None) -> Any:
            if isinstance(seen, Measurement):
                return spec.describe(Inputs({"measured": seen.variable}))["variables"][0]
            ends = (seen.low, seen.high) if seen else (math.inf, math.inf)
            return [end if math.isfinite(end) else None for end in ends]

        return {name: entry(seen) for name, seen in self.seen.items()}

    @staticmethod
    def restore(described: Mapping[str, Any]) -> "Given":
        """Invert `describe`."""

        def entry(stored: Any) -> Any:
            if isinstance(stored, list):
                return stored
            return spec.restore({"variables": [stored], "correlation": []}).variables["measured"]

        try:
            return Given.read({name: entry(stored) for name, stored in described.items()})
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                "This study's evidence cannot be rebuilt from its journal. Pass given= again."
            ) from None

    def _failure_outputs(self, returned: Margins) -> list[Output]:
        """Find the margins among the outputs that g has `returned`: those that are not named here.

        Raises:
            ValueError: The names do not suit the outputs.
        """
        named, kept = set(), "The values so far are kept."
        for name, seen in self.seen.items():
            if (columns := returned.find(name)) is None:
                raise ValueError(
                    f"given names {name!r}, but g returns {returned}. Let g return a dict that has "
                    f"the margin, and each quantity that was seen under its name. {kept}"
                )
            if len(columns) > 1 and seen and seen.levels:
                raise ValueError(
                    f"{name!r} is an array, which can only be given as lying all above or all "
                    f"below a limit. Name its members one by one, as {returned[columns[0]]!r}. "
                    f"{kept}"
                )
            # A table lists a short array by its members, which are then outputs of their own.
            named |= {_stem(each.name) for each in returned.outputs if columns[0] in each.columns}
        if not (margins := [each for each in returned.outputs if _stem(each.name) not in named]):
            raise ValueError(
                f"given names all that g returns ({returned}), which leaves no margin. Let g "
                f"return a dict that has the margin too, under a name of its own. {kept}"
            )
        return margins

    def margins(self, returned: Margins) -> Margins:
        """Return the margins among the outputs that g has `returned`. See `_failure_outputs`."""
        if not self:
            return returned
        return Margins.of((each.name, each.shape) for each in self._failure_outputs(returned))

    def without_evidence(self, runs: Evaluations) -> Evaluations:
        """Return the `runs` with their margins alone."""
        is_known = self and runs.succeeded.any()
        return runs.of_outputs(self._failure_outputs(runs.margins)) if is_known else runs


def _stem(name: str) -> str:
    return member["array"] if (member := MEMBER.fullmatch(name)) else name


def _read(name: str, entry: Any) -> Seen | None:
    ends = entry.tolist() if isinstance(entry, np.ndarray | Tensor) else entry
    if isinstance(ends, list | tuple):
        return _read_range(name, ends)
    try:
        law = joint_of(Inputs({"measured": entry})).laws.get("measured")
    except (TypeError, ValueError):
        law = None
    if law is None or isinstance(law, DiscreteLaw):
        raise TypeError(
            f"given[{name!r}] must be a range such as (0, None), or a measurement with its error "
            f"such as Normal(mean=1.5, std=0.2), with numbers as parameters. Got {entry!r:.80}."
        )
    low, centre, high = law.quantiles(np.array([-1.0, 0.0, 1.0])).tolist()
    return Measurement(entry, law, centre, (high - low) / 2)


def _read_range(name: str, ends: Any) -> SeenRange | None:
    if len(ends) != 2 or not all(end is None or is_real(end) for end in ends):
        raise TypeError(
            f"The range of {name!r} in given must be a pair (lower, upper), with None for an open "
            f"end. Got {ends!r:.80}."
        )
    low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    if not low < high:
        raise ValueError(
            f"The range of {name!r} in given needs its lower end first, and a width. Got {ends!r}. "
            "For a single value, give its error too, as in Normal(mean=1.5, std=0.2)."
        )
    return None if math.isinf(low) and math.isinf(high) else SeenRange(float(low), float(high))

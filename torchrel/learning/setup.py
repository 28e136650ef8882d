"""What stays the same in all steps of a study, and the check that those settings fit together."""

from dataclasses import replace
from typing import Any

from torchrel._base import Observations, warn
from torchrel.acquisition.integrated import INTEGRATED
from torchrel.inputs import Bounds, joint_of
from torchrel.inputs.derived.chain import ChainRule
from torchrel.inputs.derived.features import spaces_of
from torchrel.learning.exact import finite_states
from torchrel.learning.method import Method, Parts
from torchrel.learning.question import Question
from torchrel.learning.subsystems import Division, divide, divide_by_group
from torchrel.models.gp import TrainingData
from torchrel.models.interface.surrogates import Surrogate
from torchrel.models.selection.choice import AutoKriging
from torchrel.pools import Domain, Draws, ImportancePool, Strata
from torchrel.pools.subspace import MANY_INPUTS, SubspacePool
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins


class Setup:
    """The question, the method and the inputs' space, as the stages of a step need them.

    Args:
        question: What the study is to find out.
        options: The study's checked options, as attributes. `study/options.py` defines them.
        bounds: The limits within which g may be called, if there are any.

    Attributes:
        domain: The standard normal space of the inputs, with the bounds and the random numbers.
        parts: The method's surrogate, pool, criterion and stopping rule.
        noise: The standard deviation of g's noise, "estimate", "aleatory", or None without noise.
        states: The inputs' joint states, if running them all gives the exact Pf.
        spaces: The maps to the coordinates among which a surrogate may choose.
        chain: Converts gradients from physical units to those coordinates.
        gradient_obstacle: Why the study cannot use gradients, with the cure; or None if it can.

    Raises:
        ValueError: The question, the method and the options do not fit together.
    """

    def __init__(self, question: Question[Any], options: Any, bounds: Bounds | None) -> None:
        method, inputs, noise = options.method or Method(), question.inputs, options.noise
        draws = Draws(options.seed, inputs.dim, options.device, Strata.of(inputs))
        if isinstance(method.surrogate, Surrogate):
            method.surrogate.check(inputs.dim, len(inputs.periodic))
        draws.check_fits(method.pool.size or 0)
        self.question, self.options = question, options
        self.domain, self.parts = Domain(inputs, draws, bounds), Parts.of(method, options.device)
        self.noise = noise if isinstance(noise, str) else float(noise or 0) or None
        self.states = finite_states(self.domain, self.noise is not None)
        self.spaces, self.chain = spaces_of(inputs), ChainRule(inputs)
        self.gradient_obstacle = _gradient_obstacle(method, self.noise)
        self._check_method(method)
        if options.given:
            self._check_evidence()

    def _check_method(self, method: Method) -> None:
        if (rarest := self.question.rarest) and not self.parts.resolves(rarest):
            raise ValueError(
                f"A pool of {method.pool.size:,} equal weights cannot resolve a probability of "
                f"{rarest:.2g}, which this question needs. Use the default pool, "
                "or ask for larger probabilities (in a sweep, raise min_pf)."
            )
        if self.noise == "aleatory" and not method.stopping.calibrates:
            warn(
                f"{type(method.stopping).__name__} waits for an accuracy that a g with scatter may "
                "never allow, so expect the study to use all of max_calls. To stop at rtol, pass a "
                "Method with stopping=IntervalStop()."
            )
        if self.options.gradient and self.gradient_obstacle:
            raise ValueError(self.gradient_obstacle)

    def _check_evidence(self) -> None:
        self.question.check_evidence()
        parts, inputs = self.parts, self.domain.inputs
        if not (parts.stopping.calibrates and getattr(parts.criterion, "name", "") in INTEGRATED):
            raise ValueError(
                'given= needs IntervalStop and the criterion "sur" or "wco". The others ignore the '
                "surrogates' errors in the outputs that it names. Leave out method=, or change it."
            )
        if self.noise == "aleatory":
            raise ValueError(
                'given= cannot be combined with noise="aleatory". Make the source of the scatter '
                "an input, and add the scatter of a measured output to the measurement's error."
            )
        if len(joint_of(inputs).discrete) == inputs.dim:
            raise ValueError(
                "given= needs a continuous input. These are all discrete, so run g at each "
                "combination of states, and weigh those by their likelihoods."
            )

    def parts_for(self, runs: Evaluations) -> Parts:
        """Return `parts`, with a `SubspacePool` if the `runs` have gradients in many inputs."""
        suits = self.domain.draws.dim >= MANY_INPUTS and not joint_of(self.domain.inputs).discrete
        if runs.gradients and suits and isinstance(self.parts.pool, ImportancePool):
            return replace(self.parts, pool=SubspacePool(self.parts.pool.size))
        return self.parts

    def divided(self, margins: Margins) -> Division:
        """Return the subsystems of g's `margins`, each of which gets one surrogate."""
        together = self.parts.surrogate.shares_kernels
        if len(groups := self.question.groups(margins)) > 1:
            return divide_by_group(margins, groups, together)
        return divide(margins, margins.cut_sets(self.options.system), together)

    def training(self, observed: Observations, levels: tuple[float, float] | None) -> TrainingData:
        """Add what is known of the inputs to `observed`. See `TrainingData` for the `levels`."""
        joint = joint_of(self.domain.inputs)
        return TrainingData(
            observed,
            noise_declared=self.noise is not None,
            spaces=self.spaces,
            angles=tuple(map(joint.random_names.index, joint.periods)),
            discrete=tuple(states.column for states in joint.discrete),
            fields=tuple(tuple(map(joint.random_names.index, own)) for own in joint.terms.values()),
            levels=levels,
            chain=self.chain,
        )


def _gradient_obstacle(method: Method, noise: object) -> str | None:
    if noise is not None:
        return (
            "Gradients cannot be combined with noise=. Leave out one of them. A little noise from "
            "a mesh needs no declaration."
        )
    if method.surrogate != AutoKriging():
        return "Only the default surrogate, AutoKriging(), takes gradients. Leave out one of them."
    return None

"""The failure probability of a system at each point, from those of its margins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import torch
from torch import Tensor

from torchrel._base import Observations, Subsystem

_CutSets = frozenset[frozenset[int]]


@dataclass(frozen=True)
class System:
    """A system that fails when all the margins of any one of its cut sets fail.

    Margins are identified by their indices. At a given point, their errors are taken as
    independent.
    """

    cut_sets: _CutSets

    @staticmethod
    def of(cut_sets: Sequence[Sequence[int]]) -> "System":
        """The system with these cut sets, each given as a sequence of margins."""
        return System(frozenset(frozenset(members) for members in cut_sets))

    def or_else(self, margin: int) -> "System":
        """This system in series with one more margin."""
        return System(self.cut_sets | {frozenset([margin])})

    def probability(self, margins: Sequence[Tensor]) -> Tensor:
        """The probability that the system fails.

        It conditions on one margin at a time (Shannon's decomposition), and so is exact also where
        cut sets share margins.

        Args:
            margins: For each margin, the probability that it fails at each of N points.

        Returns:
            The N probabilities.
        """

        @cache
        def solve(cut_sets: _CutSets) -> Tensor | float:
            if not cut_sets or frozenset() in cut_sets:
                return float(bool(cut_sets))
            first = min(min(members) for members in cut_sets)
            failed = frozenset(members - {first} for members in cut_sets)
            safe = frozenset(members for members in cut_sets if first not in members)
            if_failed, if_safe = solve(failed), solve(safe)
            return margins[first] * (if_failed - if_safe) + if_safe

        probability = solve(self.cut_sets)
        assert isinstance(probability, Tensor)
        return probability

    def influence(self, margins: Sequence[Tensor], margin: int) -> Tensor:
        """The probability that one margin decides whether the system fails (Birnbaum's importance).

        To first order, the system's failure indicator varies as the sum of the margins' indicators,
        each times its influence. The variance and the criteria of a single margin therefore apply
        to a system, once the pool's weights are multiplied by the influence.

        Args:
            margins: For each margin, the probability that it fails at each of N points.
            margin: The index of the margin in question.

        Returns:
            The N probabilities.
        """
        like = margins[margin]
        failed, safe = (
            self.probability([*margins[:margin], state, *margins[margin + 1 :]])
            for state in (torch.ones_like(like), torch.zeros_like(like))
        )
        return (failed - safe).clamp(min=0)

    def log_likeliest(self, log_margins: Sequence[Tensor]) -> Tensor:
        """The log probability of the likeliest cut set, from the margins' log probabilities.

        It approximates the logarithm of `probability`, and never underflows.
        """
        joint = (
            reduce(torch.add, (log_margins[margin] for margin in members))
            for members in sorted(sorted(members) for members in self.cut_sets)
        )
        return reduce(torch.maximum, joint)

    def fails(self, values: Tensor) -> Tensor:
        """Whether each row of margins' values (n × m) is a failure of the system."""
        return self.probability((values <= 0).to(values).unbind(1)) > 0.5


def governing(system: System, parts: Sequence[Tensor]) -> Tensor:
    """Return the system's margin at each point, from those of its components, the `parts`.

    That is the minimum over the cut sets of the maximum within each.
    """
    cuts = (reduce(torch.maximum, (parts[k] for k in cut)) for cut in system.cut_sets)
    return reduce(torch.minimum, cuts)


def fails(system: System, subsystems: Sequence[Subsystem], y: Tensor) -> Tensor:
    """Whether the system failed in each run.

    Args:
        system: A system whose margins are the `subsystems`.
        subsystems: The groups of g's outputs that each have one surrogate.
        y: The values of all m outputs in n runs, n × m.

    Returns:
        A mask of the n runs.
    """
    return system.fails(torch.stack([subsystem.values(y) for subsystem in subsystems], 1))


def undecided(system: System, subsystems: Sequence[Subsystem], observed: Observations) -> Tensor:
    """Whether each run leaves open if the system failed. The arguments are as for `fails`."""
    return fails(system, subsystems, observed.least) & ~fails(system, subsystems, observed.most)

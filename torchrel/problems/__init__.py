"""Benchmark problems with reference failure probabilities.

problem = problems.get("four_branch_6")
result = analyze(problem.g, problem.inputs, vectorized=True)
error = result.pf / problem.pf - 1
"""

from functools import cache

from torchrel.problems import _extra, _held_out, _solver, _solver_held_out, _standard
from torchrel.problems._problem import Problem

__all__ = ["Problem", "get", "names"]


def get(name: str) -> Problem:
    """Look up a benchmark problem.

    Args:
        name: Its name, from any of the groups that `names` lists.

    Returns:
        The problem, with its limit state, inputs and reference Pf.
    """
    known = {problem.name: problem for group in _groups().values() for problem in group}
    if name not in known:
        raise ValueError(f"Unknown problem {name!r}. Choose one of: {', '.join(known)}.")
    return known[name]


def names(group: str | None = None) -> list[str]:
    """List the names of benchmark problems.

    Args:
        group: "standard" for classic and deliberately hard cases. "extra" for the project's own,
            on which the default method was tuned, and "held_out" for more of those, which were kept
            out of tuning as a check. "system" for problems with several margins. "solver" for those
            that resemble a solver's output, with arrays of margins, envelopes, noise, jumps and
            many inputs, and "solver_held_out" for more of those, kept out of tuning. None stands
            for the first three groups, whose problems have a single margin.

    Returns:
        The names, which `get` takes.
    """
    groups = _groups()
    if group is None:
        return [name for each in ("standard", "extra", "held_out") for name in names(each)]
    if group not in groups:
        raise ValueError(f"Unknown group {group!r}. Choose one of: {', '.join(groups)}.")
    return [problem.name for problem in groups[group]]


@cache
def _groups() -> dict[str, list[Problem]]:
    # The problems are built on first use, so that their inputs do not slow down the import.
    return {
        "standard": _standard.problems(),
        "extra": _extra.problems(),
        "held_out": _held_out.problems(),
        "system": _standard.systems(),
        "solver": _solver.problems(),
        "solver_held_out": _solver_held_out.problems(),
    }

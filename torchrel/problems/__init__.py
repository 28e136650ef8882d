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
    """The problem of that name, from any group."""
    known = {problem.name: problem for group in _groups().values() for problem in group}
    if name not in known:
        raise ValueError(f"Unknown problem {name!r}. Choose one of: {', '.join(known)}.")
    return known[name]


def names(group: str | None = None) -> list[str]:
    """The names of one group's problems; without a group, those of the first three groups.

    The groups are "standard" (classic and deliberately hard cases), "extra" (our own, used in
    tuning the default method), "held_out" (our own, kept out of tuning as a check on it),
    "system" (several margins), "solver" (like a solver's output: arrays of margins, envelopes,
    noise, jumps and many inputs) and "solver_held_out" (the same kinds, kept out of tuning).
    """
    groups = _groups()
    if group is None:
        return [name for each in ("standard", "extra", "held_out") for name in names(each)]
    if group not in groups:
        raise ValueError(f"Unknown group {group!r}. Choose one of: {', '.join(groups)}.")
    return [problem.name for problem in groups[group]]


@cache
def _groups() -> dict[str, list[Problem]]:
    # Built on first use, so that importing the package does not pay for the inputs.
    return {
        "standard": _standard.problems(),
        "extra": _extra.problems(),
        "held_out": _held_out.problems(),
        "system": _standard.systems(),
        "solver": _solver.problems(),
        "solver_held_out": _solver_held_out.problems(),
    }

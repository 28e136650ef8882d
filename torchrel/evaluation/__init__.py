"""Calling the user's model: in this process, on workers, or as an external program."""

from torchrel.evaluation.solver.external import ExternalSolver

__all__ = ["ExternalSolver"]

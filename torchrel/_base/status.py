"""How a study ended, or that it has not."""

from enum import StrEnum


class Status(StrEnum):
    """The status of a study, of one failure probability in it, or of a stopping rule's verdict.

    Users and stored files get the plain string, such as "max_calls". A member equals its string, so
    compare with `==` and not with `is`.
    """

    # A curve has a status at each of its nodes, and takes the one that comes first in this list.
    RUNNING = "running"
    UNDECIDED = "undecided"
    POOL_TOO_SMALL = "pool_too_small"
    NO_FAILURE_FOUND = "no_failure_found"
    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    MAX_CALLS = "max_calls"
    STOPPED = "stopped"


# With these, the stopping rule still wanted more runs.
UNFINISHED = (Status.RUNNING, Status.MAX_CALLS, Status.STOPPED)

# What each status means, as a printed answer words it.
MEANINGS: dict[str, str] = {
    Status.RUNNING: "the study has not finished",
    Status.CONVERGED: "the stopping rule was met",
    Status.MAX_CALLS: "not converged, the budget ran out",
    Status.STOPPED: "not converged, the callback stopped the study",
    Status.NO_FAILURE_FOUND: "not converged, no run gave g ≤ 0",
    Status.UNDECIDED: "not converged, more runs cannot decide it, for the reason in the notes",
    Status.POOL_TOO_SMALL: "not converged, the pool's sampling error is too large",
    Status.INFEASIBLE: "no design in the ranges is safe enough",
}

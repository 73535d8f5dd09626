"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended: the ``status`` of a result. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_ITER = 1
    MAX_EVALS = 2
    MAX_TIME = 3
    CALLBACK = 4
    NOT_FINITE = 5
    STALLED = 6
    UNFINISHED = 7


MESSAGES = {
    Status.CONVERGED: "The tolerance was met.",
    Status.MAX_ITER: "Stopped at max_iter, before the tolerance was met.",
    Status.MAX_EVALS: "Stopped at max_evals, before the tolerance was met.",
    Status.MAX_TIME: "Stopped at max_time, before the tolerance was met.",
    Status.CALLBACK: "The callback raised StopIteration.",
    Status.NOT_FINITE: "The function gave NaN or infinity, and the run could not go on.",
    Status.STALLED: "The values are too coarse to show more progress, and the tolerance was not met.",
    Status.UNFINISHED: "The run has not ended.",
}


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached its tolerance."""

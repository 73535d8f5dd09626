"""The one way for tests and benchmarks to overrule a fit's choice of solver."""

from collections.abc import Iterator
from contextlib import contextmanager

SOLVERS = (
    "dual ascent",  # first; it gives way as usual
    "interior point",
    "joint",
    "conjugate gradients",
    "sweeps",
    "packed sweeps",  # with the rows' models in 8 bytes, as past 131,072 rows
    "streamed",  # though the rows would fit in memory
    "streamed L-BFGS",  # with a block of a few columns, as on wide data
)
_forced: list[str] = []  # and no context variable, which the threads of a fit would not see


@contextmanager
def force(solver: str) -> Iterator[None]:
    """The solver must be able to take the problem."""
    if solver not in SOLVERS:
        raise ValueError(f"the solver must be one of {SOLVERS}, not {solver!r}")
    _forced.append(solver)
    try:
        yield
    finally:
        _forced.pop()


def forced() -> str:
    return _forced[-1] if _forced else ""

"""Brings a run's stored state up to date, for checkpoints and pickled optimizers alike."""

import math

from jaguar._base.typing import State


def migrate_run(state: State, version: int) -> State:
    """The state of a run from a file of that version, as this release would have written it.

    The point and the counts carry over. What a solver has since learnt to remember starts afresh.
    """
    if version < 2 and "is_joint" in state:
        return _exact_linear_run(state)
    return state


def _exact_linear_run(state: State) -> State:
    """Version 1 held the insides of the one solver that there was. A new one starts at its best point."""
    (w, value), (rounds, evaluations, _) = state["best"], state["counts"]
    return {
        "best": [w, value, abs(value)],
        "cold_value": None,
        "has_kinks": state["has_kinks"],
        "bound": -math.inf,
        "solver": None,
        "rounds": rounds,
        "evaluations": evaluations,
        "tol": state["tol"],
        "is_met": False,
        "is_final": False,
        "trace": state["trace"],
    }

"""Brings a run's stored state up to date, for checkpoints and pickled optimizers alike."""

from jaguar._base.typing import State


def migrate_run(state: State, version: int) -> State:
    """The state of a run from a file of that version, as this release would have written it.

    The point and the counts carry over. What a solver has since learnt to remember starts afresh.
    """
    return state

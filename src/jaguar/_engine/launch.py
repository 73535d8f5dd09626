"""Starts a run, or resumes it, and takes it to its end."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine.checkpoint import Checkpoint, identify
from jaguar._engine.drive import drive
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun

SomeRun = TypeVar("SomeRun", bound=DrivenRun)


def launch(
    make_run: Callable[[Floats, Region, Options], SomeRun],
    identity: Callable[[], State],
    start: Floats,
    region: Region,
    options: Options,
    *,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SomeRun:
    """The finished run. `identity` describes the objective, and is asked only for a checkpoint."""
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, identify(identity(), start, region, options))
        options = store.adopt(options)
    run = make_run(start, region, options)
    if store is not None:
        store.resume(run)
    drive(run, callback=callback, progress=progress, checkpoint=store)
    return run

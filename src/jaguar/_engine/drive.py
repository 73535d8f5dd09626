"""Takes a run to its end, and serves the callback, the progress bar and the checkpoint on the way."""

import inspect
import logging
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from scipy.optimize import OptimizeResult
from tqdm import tqdm

from jaguar._base.interrupt import InterruptGuard
from jaguar._base.status import Status
from jaguar._engine.checkpoint import Checkpoint
from jaguar._engine.run import DrivenRun, Run

_REDRAW_SECONDS, _LOG_SECONDS = 0.2, 1.0
_LOGGER = logging.getLogger("jaguar")


def drive(
    run: DrivenRun,
    *,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> None:
    """Runs to the end. An exception carries the result so far, as its attribute `jaguar_result`."""
    with ExitStack() as stack:
        guard = stack.enter_context(InterruptGuard())
        watchers: list[Callable[[], None]] = []
        if callback is not None:
            watchers.append(_Callback(run, callback, guard))
        if progress:
            watchers.append(_ProgressBar(run, stack))
        if _LOGGER.isEnabledFor(logging.INFO):
            watchers.append(_Log(run))
        if checkpoint is not None:
            checkpoint.save_or_warn(run)
            watchers.append(lambda: checkpoint.save_if_due(run))
        try:
            while not run.done:
                run.advance(guard)
                guard.is_open = False
                for watch in watchers:
                    watch()
                if guard.is_pending:
                    guard.deliver()
        except BaseException as error:
            guard.is_open = False
            _rescue(run, checkpoint, error)
            raise
        if checkpoint is not None:
            checkpoint.save_or_warn(run)


def _rescue(run: Run, checkpoint: Checkpoint | None, error: BaseException) -> None:
    # A failure here must not hide the exception that is on its way to the caller.
    if checkpoint is not None:
        try:
            checkpoint.save(run)
        except OSError as failure:
            error.add_note(f"The checkpoint could not be saved: {failure}")
    with suppress(Exception):
        error.jaguar_result = run.result()  # type: ignore[attr-defined]


class _Callback:
    """Calls back as SciPy does: with a result if the one parameter is `intermediate_result`, else with x."""

    def __init__(self, run: Run, callback: Callable[..., Any], guard: InterruptGuard) -> None:
        if not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        self._run, self._callback, self._guard, self._rounds = run, callback, guard, run.rounds
        run.is_watched = True
        self._wants_result = _parameter_names(callback) == {"intermediate_result"}

    def __call__(self) -> None:
        run = self._run
        if run.rounds == self._rounds:
            return
        self._rounds = run.rounds
        self._guard.open()
        try:
            if self._wants_result:
                so_far = OptimizeResult(x=run.point(), fun=run.value(), nit=run.iterations, nfev=run.nfev)
                self._callback(intermediate_result=so_far)
            else:
                self._callback(run.point())
        except StopIteration:
            run.stop(Status.CALLBACK)
        self._guard.is_open = False


def _parameter_names(function: Callable[..., Any]) -> set[str]:
    try:
        if sys.version_info >= (3, 14):
            import annotationlib

            # By default the annotations are evaluated, and a name from TYPE_CHECKING raises NameError.
            signature = inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
        else:
            signature = inspect.signature(function)
    except ValueError:  # some built-in functions have no signature
        return set()
    return set(signature.parameters)


class _Log:
    """Reports at INFO once a second and at the end, and at DEBUG in between."""

    def __init__(self, run: Run) -> None:
        self._run, self._due = run, time.perf_counter() + _LOG_SECONDS

    def __call__(self) -> None:
        run, level = self._run, logging.DEBUG
        if run.done or time.perf_counter() >= self._due:
            level, self._due = logging.INFO, time.perf_counter() + _LOG_SECONDS
        if _LOGGER.isEnabledFor(level):
            ending = f". {run.message()}" if run.done else ""
            _LOGGER.log(level, "%d %s, f = %.8g%s", run.progress()[0], run.unit, run.value(), ending)


class _ProgressBar:
    def __init__(self, run: Run, stack: ExitStack) -> None:
        done, total = run.progress()
        is_large = run.unit in ("steps", "calls")  # Sweeps and rounds are few, and are shown in full.
        bar = tqdm(total=total, initial=done, unit=f" {run.unit}", unit_scale=is_large, mininterval=0)
        self._run, self._bar, self._due = run, stack.enter_context(bar), 0.0

    def __call__(self) -> None:
        if time.perf_counter() >= self._due or self._run.done:
            self._due = time.perf_counter() + _REDRAW_SECONDS
            self._bar.set_postfix_str(f"f = {self._run.value():.6g}", refresh=False)
            self._bar.update(self._run.progress()[0] - self._bar.n)

"""Runs one minimisation for each output of a model, in threads that share the matrix."""

import dataclasses
import math
import os
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from jaguar._checkpoint import Checkpoint, identify
from jaguar._drive import drive
from jaguar._linear.objective import Objective
from jaguar._linear.runs import make_linear_run
from jaguar._models.model import LinearModel
from jaguar._options import Options
from jaguar._region import Region
from jaguar._run import DrivenRun
from jaguar._status import Status
from jaguar._typing import Floats

# The main thread wakes this often, because on Windows Ctrl-C cannot break into a wait.
_WAKE_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Outcome:
    w: Floats
    value: float
    status: Status
    iterations: int
    nfev: int
    trace: OptimizeResult


@dataclass(eq=False)
class Training:
    """One fit. `model` may be asked for at any time, and so after an interruption."""

    objective: Objective
    region: Region
    options: Options
    starts: list[Floats]  # one for each output
    settings: dict[str, Any]
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self._running: dict[int, DrivenRun] = {}
        self._cancelled = threading.Event()

    def run(self, threads: int, progress: bool) -> None:
        outputs = len(self.starts)
        if outputs == 1:
            self._solve(0, progress)
            return
        with tqdm(total=outputs, unit=" classes", disable=not progress) as bar:
            if threads > 1:
                self._solve_in_threads(min(threads, outputs), bar)
                return
            for output in range(outputs):
                self._solve(output)
                bar.update()

    def model(self) -> LinearModel:
        features, outputs = self.region.coupled, len(self.starts)
        outcomes = [self.outcomes.get(output) or self._unstarted(output) for output in range(outputs)]
        failures = (outcome.status for outcome in outcomes if outcome.status != Status.CONVERGED)
        is_finished = all(outcome.status != Status.UNFINISHED for outcome in outcomes)
        return LinearModel(
            # In this layout a sparse product reads each feature's weights together, without a copy.
            coef=np.stack([outcome.w[:features] for outcome in outcomes], axis=1).T,
            intercept=np.array([outcome.w[features:].sum() for outcome in outcomes]),
            classes=self.objective.data.classes,
            settings=self.settings,
            status=next(failures, Status.CONVERGED) if is_finished else Status.UNFINISHED,
            objective=np.array([outcome.value for outcome in outcomes]),
            n_iter=np.array([outcome.iterations for outcome in outcomes], dtype=np.int64),
        )

    def _solve_in_threads(self, threads: int, bar: "tqdm[Any]") -> None:
        with ThreadPoolExecutor(threads, thread_name_prefix="jaguar-fit") as pool:
            try:
                pending = {pool.submit(self._solve, output) for output in range(len(self.starts))}
                while pending:
                    finished, pending = wait(pending, _WAKE_SECONDS, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    bar.update(len(finished))
            except BaseException:
                self._cancelled.set()
                for run in self._running.copy().values():
                    run.trace.deadline = -math.inf
                raise

    def _solve(self, output: int, progress: bool = False) -> None:
        if self._cancelled.is_set():
            return
        objective, start, options, store = self._objective_of(output), self.starts[output], self.options, None
        if self.checkpoint is not None:
            path = f"{os.fspath(self.checkpoint)}.{output}" if output else self.checkpoint
            store = Checkpoint(path, identify(objective.identity(), start, self.region, options))
            options = store.adopt_seed(options, self.settings["seed"] is not None)
        run = make_linear_run(objective, start, self.region, options)
        if store is not None:
            store.resume(run)
        self._running[output] = run
        try:
            if not self._cancelled.is_set():
                drive(run, progress=progress, checkpoint=store)
        except KeyboardInterrupt:
            self._keep(output, run)
            raise
        self._keep(output, run)

    def _keep(self, output: int, run: DrivenRun) -> None:
        w, value, status = run.point(), run.value(), Status.UNFINISHED if run.status is None else run.status
        if status == Status.MAX_TIME and self._cancelled.is_set():
            status = Status.UNFINISHED
        if not math.isfinite(value):
            w, status = self.starts[output], Status.NOT_FINITE
        trace = run.trace.arrays(run.nfev, value)
        self.outcomes[output] = Outcome(w, value, status, run.iterations, run.nfev, trace)
        del self._running[output]

    def _objective_of(self, output: int) -> Objective:
        if len(self.starts) == 1:
            return self.objective
        return dataclasses.replace(self.objective, data=self.objective.data.against_rest(output))

    def _unstarted(self, output: int) -> Outcome:
        w, limits = self.starts[output].copy(), self.objective.data.class_starts
        if limits is not None and len(self.starts) > 1 and self.objective.has_intercept and not w[-1]:
            # A score of 0 would beat that of most trained classes; the log-odds does not.
            members = limits[output + 1] - limits[output]
            w[-1] = math.log(members / (limits[-1] - members))
        return Outcome(w, math.nan, Status.UNFINISHED, 0, 0, OptimizeResult())

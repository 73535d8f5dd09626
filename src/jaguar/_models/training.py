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

from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._engine.launch import launch
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.runs import make_linear_run
from jaguar._models.model import LinearModel
from jaguar._problem.objective import Objective

# The main thread wakes this often, because on Windows Ctrl-C cannot break into a wait.
_WAKE_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Outcome:
    w: Floats
    value: float
    lower_bound: float
    status: Status
    message: str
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
        objective, path = self._objective_of(output), self.checkpoint
        if path is not None and output:
            path = f"{os.fspath(path)}.{output}"

        def make_run(start: Floats, region: Region, options: Options) -> DrivenRun:
            run = self._running[output] = make_linear_run(objective, start, region, options)
            if self._cancelled.is_set():
                run.trace.deadline = -math.inf
            return run

        start = self.starts[output]
        try:
            launch(
                make_run,
                objective.identity,
                start,
                self.region,
                self.options,
                progress=progress,
                checkpoint=path,
            )
        except KeyboardInterrupt:
            if output in self._running:
                self._keep(output)
            raise
        self._keep(output)

    def _keep(self, output: int) -> None:
        run = self._running.pop(output)
        w, value, status = run.point(), run.value(), Status.UNFINISHED if run.status is None else run.status
        if status == Status.MAX_TIME and self._cancelled.is_set():
            status = Status.UNFINISHED
        if not math.isfinite(value):
            w, status = self.starts[output], Status.NOT_FINITE
        trace = run.trace.arrays(run.nfev, value)
        self.outcomes[output] = Outcome(
            w, value, run.lower_bound(), status, run.message(), run.iterations, run.nfev, trace
        )

    def _objective_of(self, output: int) -> Objective:
        if len(self.starts) == 1:
            return self.objective
        return dataclasses.replace(self.objective, data=self.objective.data.against_rest(output))

    def _unstarted(self, output: int) -> Outcome:
        w, codes = self.starts[output].copy(), self.objective.data.codes
        if codes is not None and len(self.starts) > 1 and self.objective.has_intercept and not w[-1]:
            # A score of 0 would beat that of most trained classes; the log-odds does not.
            members = np.count_nonzero(codes == output)
            w[-1] = math.log(members / (codes.size - members))
        return Outcome(
            w, math.nan, -math.inf, Status.UNFINISHED, MESSAGES[Status.UNFINISHED], 0, 0, OptimizeResult()
        )

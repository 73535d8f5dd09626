"""Runs one minimisation for each output of a model, in threads that share the matrix."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from jaguar._base.digest import digest
from jaguar._base.status import MESSAGES, Status
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine.launch import launch
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._engine.trace import Trace
from jaguar._linear.multinomial.run import MultinomialRun
from jaguar._linear.runs import make_linear_run
from jaguar._models.model import LinearModel
from jaguar._models.task import Task
from jaguar._models.threads import Cancellation, run_jobs
from jaguar._problem.links import LOG
from jaguar._problem.losses import ABSENT_SCORE
from jaguar._problem.objective import Objective

# Counts of 0 are fitted once their objective, whose least is 0, is below this.
_NO_LOSS = 1e-15


@dataclass(frozen=True, eq=False)
class Outcome:
    w: Floats  # of one output, or a row for each if they are one problem
    value: float
    lower_bound: float = -math.inf
    status: Status = Status.UNFINISHED
    message: str = MESSAGES[Status.UNFINISHED]
    iterations: int = 0
    nfev: int = 0
    trace: OptimizeResult = field(default_factory=OptimizeResult)


def assemble(outcomes: Sequence[Outcome], features: int, **fields: Any) -> LinearModel:
    """The model of these outcomes, with further `fields`."""
    rows = [w for outcome in outcomes for w in np.atleast_2d(outcome.w)]
    # An unfinished output speaks for the model, or else the first that failed.
    telling = min(outcomes, key=lambda o: (o.status != Status.UNFINISHED, o.status == Status.CONVERGED))
    return LinearModel(
        # In this layout a sparse product reads each feature's weights together, without a copy.
        coef=rows[0][np.newaxis, :features]
        if len(rows) == 1
        else np.stack([w[:features] for w in rows], 1).T,
        intercept=np.array([w[features:].sum() for w in rows]),
        status=telling.status,
        message=telling.message,
        objective=np.array([outcome.value for outcome in outcomes]),
        lower_bound=np.array([outcome.lower_bound for outcome in outcomes]),
        n_iter=np.array([outcome.iterations for outcome in outcomes], dtype=np.int64),
        **fields,
    )


@dataclass(eq=False)
class Training:
    """One fit. `model` may be asked for at any time, and so after an interruption."""

    task: Task
    objective: Objective
    region: Region
    options: Options
    starts: list[Floats]  # one for each problem
    settings: dict[str, Any]
    checkpoint: str | os.PathLike[str] | None = None
    is_traced: bool = True  # whether the outcomes' traces are worth evaluations of their own
    cancellation: Cancellation = field(default_factory=Cancellation)

    has_model = True

    def __post_init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}

    def run(self, threads: int, progress: bool) -> None:
        problems = len(self.starts)
        if problems == 1:
            self._solve_output(0, threads, progress)
            return
        unit = " classes" if self.task.label_form is None else " labels"
        with tqdm(total=problems, unit=unit, disable=not progress) as bar:
            jobs = [partial(self._solve_output, number) for number in range(problems)]
            run_jobs(jobs, threads, self.cancellation, bar.update)

    def model(self) -> LinearModel:
        data = self.objective.data
        return assemble(
            [self.outcomes.get(number) or self._unstarted(number) for number in range(len(self.starts))],
            self.region.coupled,
            classes=data.classes,
            settings=self.settings,
            _loss=replace(self.objective.loss, function=None),
            feature_names=self.task.feature_names,
            has_offset=data.offset is not None,
            label_form=self.task.label_form,
        )

    def objective_of(self, number: int) -> Objective:
        return dataclasses.replace(self.objective, data=self.task.data_of(self.objective.data, number))

    def with_alpha(self, alpha: float) -> "Training":
        ratio, settings = self.settings["l1_ratio"], self.settings | {"alpha": alpha}
        objective = dataclasses.replace(self.objective, l1=alpha * ratio, l2=alpha * (1 - ratio))
        return dataclasses.replace(self, objective=objective, settings=settings)

    def solve(
        self,
        objective: Objective,
        start: Floats,
        region: Region,
        number: int | None = None,
        threads: int = 1,
        progress: bool = False,
    ) -> Outcome:
        """One problem under the fit's options. An output, by its `number`, keeps what Ctrl-C leaves of it."""
        if (constant := constant_outcome(objective, region)) is not None:
            return constant
        path = f"{os.fspath(self.checkpoint)}.{number}" if self.checkpoint and number else self.checkpoint
        runs: list[DrivenRun] = []
        solver: Callable[..., DrivenRun] = MultinomialRun
        if not objective.loss.couples_classes:
            solver = partial(make_linear_run, threads=threads, is_traced=self.is_traced)

        def make_run(start: Floats, region: Region, options: Options) -> DrivenRun:
            runs.append(self.cancellation.watch(solver(objective, start, region, options)))
            return runs[0]

        identity = partial(_identity, objective)
        try:
            launch(make_run, identity, start, region, self.options, progress=progress, checkpoint=path)
        except KeyboardInterrupt:
            if runs and number is not None:
                self.outcomes[number] = self._outcome(runs[0], start)
            raise
        return self._outcome(runs[0], start)

    def _solve_output(self, number: int, threads: int = 1, progress: bool = False) -> None:
        objective, start = self.objective_of(number), self.starts[number]
        self.outcomes[number] = self.solve(objective, start, self.region, number, threads, progress)

    def _outcome(self, run: DrivenRun, start: Floats) -> Outcome:
        if run.status == Status.MAX_TIME and self.cancellation.is_cancelled:
            run.stop(Status.UNFINISHED)
        w, value = run.point(), run.value()
        if not math.isfinite(value):
            w = start
            run.stop(Status.NOT_FINITE)
        status = Status.UNFINISHED if run.status is None else run.status
        trace = run.trace.arrays(run.nfev, value)
        return Outcome(w, value, run.lower_bound(), status, run.message(), run.iterations, run.nfev, trace)

    def _unstarted(self, number: int) -> Outcome:
        w = self.starts[number].copy()
        if len(self.starts) > 1 and self.objective.has_intercept and not w[-1]:
            # A score of 0 would beat that of most trained classes; the log-odds does not.
            share = np.mean(self.objective_of(number).data.targets > 0)
            w[-1] = np.clip(special.logit(share), ABSENT_SCORE, -ABSENT_SCORE)
        return Outcome(w, math.nan)


def _identity(objective: Objective) -> State:
    """The targets tell only one class from the rest."""
    return objective.identity() | (
        {"y": digest(objective.data.codes)} if objective.loss.couples_classes else {}
    )


def least_loss(objective: Objective) -> float:
    """The mean loss is never below this."""
    least = objective.loss.least_values(objective.data.targets)
    return -math.inf if least is None else objective.data.mean(least)


def constant_outcome(objective: Objective, region: Region) -> Outcome | None:
    """The answer where there is nothing to learn: a label that no row or every row has, or counts of 0."""
    data, loss = objective.data, objective.loss
    y = data.targets if data.weights is None else data.targets[data.weights > 0]
    if data.classes is not None and not loss.couples_classes and (y == y[0]).all():
        score = -y[0] * ABSENT_SCORE
    elif loss.link is LOG and objective.has_intercept and not y.any():
        score = ABSENT_SCORE
    else:
        return None
    w = np.append(region.centre()[: region.coupled], score)
    value = objective.mean_loss(data.predictions(w)) + objective.penalty(w[: objective.size])
    bound = least_loss(objective)
    if data.classes is None and not value <= _NO_LOSS:  # a Tweedie power near 2 falls too slowly
        return None
    return Outcome(
        w, value, bound, Status.CONVERGED, MESSAGES[Status.CONVERGED], trace=Trace(None).arrays(0, value)
    )

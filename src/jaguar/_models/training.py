"""Runs one minimisation for each output of a model: in threads that share the matrix, or in shared passes."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special
from tqdm import tqdm

from jaguar._base.status import Status
from jaguar._base.typing import Floats, Integers, State
from jaguar._constraints.region import Region
from jaguar._engine.launch import launch
from jaguar._engine.options import Options
from jaguar._engine.run import DrivenRun
from jaguar._linear.runs import arranged_for, make_linear_run
from jaguar._linear.sharded.descent import Descent
from jaguar._linear.sharded.run import ShardedRun
from jaguar._models.earlier import EarlierRows
from jaguar._models.fitted import Model
from jaguar._models.outcome import Outcome, assemble, by_class, constant_outcome
from jaguar._models.task import Task
from jaguar._models.threads import Cancellation, run_jobs
from jaguar._problem.losses import ABSENT_SCORE
from jaguar._problem.objective import Objective
from jaguar._problem.ordinal import Ordinal
from jaguar._problem.problem import Problem
from jaguar._problem.quadratic import Quadratic
from jaguar._problem.rows import Rows


@dataclass(eq=False)
class Training:
    """One fit. `model` may be asked for at any time, and so after an interruption."""

    task: Task
    problem: Problem  # of all the outputs
    region: Region
    options: Options
    starts: list[Floats]  # one for each problem; unless the loss is scalar, with a row for each predictor
    settings: dict[str, Any]
    checkpoint: str | os.PathLike[str] | None = None
    is_traced: bool = True  # whether the outcomes' traces are worth evaluations of their own
    zero_based: bool = False
    smooth: Sequence[tuple[Integers, float]] = ()
    earlier: EarlierRows | None = None  # if the model is updatable; they are none before its first fit
    cancellation: Cancellation = field(default_factory=Cancellation)

    def __post_init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self._remembered: State | None = None

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.problem, Objective)

    def on(self, data: Rows) -> "Training":
        """Of the task's rows, or of the same with other weights."""
        return replace(self, problem=arranged_for(replace(self.problem, data=data), self.options))

    def with_alpha(self, alpha: float) -> "Training":
        problem = replace(self.problem, penalty=replace(self.problem.penalty, alpha=alpha))
        return replace(self, problem=problem, settings=self.settings | {"alpha": alpha})

    def problem_of(self, number: int) -> Problem:
        """If the classes are one problem, a class whose rows have no weight takes no part."""
        problem, loss = self.problem, self.problem.loss
        if loss.couples_classes:
            problem = replace(
                problem, data=problem.data.among_classes(self.present), loss=loss.among(self.present)
            )
        elif loss.is_scalar:
            problem = replace(problem, data=problem.data.of_output(number))
        earlier = self.earlier or EarlierRows()
        quadratic = earlier.quadratic(self, number, problem, self.task.total_weight)
        if self.smooth:
            quadratic = quadratic or Quadratic.zero(problem.size, problem.loss.predictors)
            quadratic = quadratic.with_smoothness(self.smooth)
        if quadratic is None:
            return problem
        return replace(problem, penalty=replace(problem.penalty, quadratic=quadratic))

    def flat(self, w: Floats) -> Floats:
        """A start or an outcome's weights, as a solver holds them."""
        loss, size = self.problem.loss, self.region.size
        if isinstance(loss, Ordinal):
            first = size - len(loss.shared)
            return np.append(w[0, :first], loss.cuts_among(w[0, first:], self.present))
        return w if w.ndim == 1 else w[self.present if loss.couples_classes else slice(None), :size].T.ravel()

    def run(self, threads: int, progress: bool) -> None:
        problems = len(self.starts)
        if not self.is_in_memory:
            self._solve_together(progress)
        elif problems == 1:
            self._solve_output(0, threads, progress)
        else:
            unit = " classes" if self.task.label_form is None else " labels"
            with tqdm(total=problems, unit=unit, disable=not progress) as bar:
                jobs = [partial(self._solve_output, number) for number in range(problems)]
                run_jobs(jobs, threads, self.cancellation, bar.update)
        self.remember()

    def remember(self) -> None:
        """For an updatable model, adds the rows to those of earlier fits. They must still be open."""
        if self.earlier is not None and len(self.outcomes) == len(self.starts):
            self._remembered = self.earlier.with_rows(self, self.task.total_weight)

    def model(self, kind: type[Model]) -> Model:
        data = self.problem.data
        return assemble(
            kind,
            [self.outcomes.get(number) or self._unstarted(number) for number in range(len(self.starts))],
            self.region.coupled,
            self.problem.loss,
            classes=data.classes,
            settings=self.settings,
            zero_based=self.zero_based,
            _earlier=self._remembered,
            has_offset=data.has_offset,
            label_form=self.task.label_form,
            **self.task.schema.fields(),
        )

    def solve(
        self,
        problem: Problem,
        start: Floats,
        region: Region,
        number: int | None = None,
        threads: int = 1,
        progress: bool = False,
    ) -> Outcome:
        """One problem in memory. An output, by its `number`, keeps what Ctrl-C leaves of it."""
        assert isinstance(problem, Objective)
        if (constant := self._constant(problem)) is not None:
            return constant
        path = f"{os.fspath(self.checkpoint)}.{number}" if self.checkpoint and number else self.checkpoint
        runs: list[DrivenRun] = []

        def make_run(start: Floats, region: Region, options: Options) -> DrivenRun:
            run = make_linear_run(problem, self.flat(start), region, options, threads, self.is_traced)
            runs.append(self.cancellation.watch(run))
            return run

        try:
            launch(
                make_run, problem.identity, start, region, self.options, progress=progress, checkpoint=path
            )
        except KeyboardInterrupt:
            if runs and number is not None:
                self.outcomes[number] = self._outcome(runs[0], start)
            raise
        return self._outcome(runs[0], start)

    def _solve_output(self, number: int, threads: int = 1, progress: bool = False) -> None:
        problem, start = self.problem_of(number), self.starts[number]
        self.outcomes[number] = self.solve(problem, start, self.region, number, threads, progress)

    def _solve_together(self, progress: bool) -> None:
        """The outputs share their passes over the shards, and one checkpoint."""
        starts, runs = {}, []
        for number, start in enumerate(self.starts):
            if (constant := self._constant(problem := self.problem_of(number))) is not None:
                self.outcomes[number] = constant
            else:
                starts[number] = problem, self.flat(start)
        if not starts:
            return

        def make_run(start: Floats, region: Region, options: Options) -> DrivenRun:
            runs.append(ShardedRun(list(starts.values()), region, options))
            return runs[0]

        def identity() -> State:
            return self.problem.identity() | {"class_weight": self.settings["class_weight"]}

        try:
            start = self.starts[0]
            launch(
                make_run,
                identity,
                start,
                self.region,
                self.options,
                progress=progress,
                checkpoint=self.checkpoint,
            )
        finally:
            for number, descent in zip(starts, runs[0].descents if runs else (), strict=False):
                if descent.status is not None or not math.isnan(descent.value()):
                    self.outcomes[number] = self._outcome(descent, self.starts[number])

    def _outcome(self, run: DrivenRun | Descent, start: Floats) -> Outcome:
        w, value = self._unflat(run.point()), run.value()
        status = Status.UNFINISHED if run.status is None else run.status
        if status == Status.MAX_TIME and self.cancellation.is_cancelled:
            status = Status.UNFINISHED
        if not math.isfinite(value) and (self.is_in_memory or status != Status.MAX_EVALS):
            w, status = start, Status.NOT_FINITE
        run.status = status  # which its message follows
        trace = run.trace.arrays(run.nfev, value)
        return Outcome(w, value, run.lower_bound(), status, run.message(), run.iterations, run.nfev, trace)

    def _constant(self, problem: Problem) -> Outcome | None:
        outcome = constant_outcome(problem, self.region)
        return outcome and replace(outcome, w=self._unflat(outcome.w))

    def _unflat(self, w: Floats) -> Floats:
        loss, n = self.problem.loss, self.region.coupled
        if isinstance(loss, Ordinal):
            return np.concatenate([w[:n], [0.0], loss.cuts_of_all(w[n + 1 :] - w[n], self.present)])[
                np.newaxis
            ]
        if loss.couples_classes:
            return by_class(w, self.problem, self.region, self.present, self.task.outputs)
        return w if loss.is_scalar else w.reshape(-1, loss.predictors).T

    def _unstarted(self, number: int) -> Outcome:
        w = self.starts[number].copy()
        if len(self.starts) > 1 and self.problem.has_intercept and not w[-1]:
            # A score of 0 would beat that of most trained classes; the log-odds does not.
            share = (self.problem_of(number).data.mean_target + 1) / 2
            w[-1] = np.clip(special.logit(np.clip(share, 0, 1)), ABSENT_SCORE, -ABSENT_SCORE)
        return Outcome(w, math.nan)

    @cached_property
    def present(self) -> Integers:
        is_present = self.problem.data.class_shares > 0
        is_present[[] if self.earlier is None else self.earlier.present] = True
        return np.flatnonzero(is_present)

"""Fits one training at falling penalties, each from the fits before."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaguar._base.typing import Floats
from jaguar._models.model import LinearModel
from jaguar._models.paths.screening import Screening, can_screen
from jaguar._models.paths.span import Span, can_span
from jaguar._models.reference_levels import at_alpha
from jaguar._models.threads import run_jobs
from jaguar._models.training import Training
from jaguar._problem.objective import Objective


def models_along(training: Training, alphas: Floats, threads: int = 1) -> Iterator[LinearModel]:
    problems = [_Problem(number) for number in range(len(training.starts))]
    for alpha in alphas.tolist():
        if training.cancellation.is_cancelled:
            return
        stage = at_alpha(training, alpha)
        if stage.region is not training.region:  # The earlier solutions lie outside it.
            problems = [_Problem(number) for number in range(len(problems))]
        if stage.is_in_memory:
            run_jobs([partial(problem.solve, stage) for problem in problems], threads, training.cancellation)
            stage.remember()
        else:
            stage.starts = [problem.forecast(stage) for problem in problems]
            stage.run(threads, progress=False)
        for problem in problems:
            problem.note(stage)
        yield stage.model(LinearModel)


class _Problem:
    """One output, or all those of a multinomial model."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._screening: Screening | None = None
        self._span: Span | None = None
        self._solved: list[tuple[float, Floats]] = []  # the last two penalties, and their weights

    def solve(self, stage: Training) -> None:
        objective, start = stage.problem_of(self._number), self.forecast(stage)
        assert isinstance(objective, Objective)
        if not self._solved:
            self._screening = Screening(stage, objective, start) if can_screen(objective, stage) else None
            self._span = Span() if can_span(objective, stage) else None
        elif self._span is not None:
            with np.errstate(all="ignore"):
                start = self._span.best_with(self._solved[-1][1], objective)
        if self._screening is not None and objective.penalty.alpha:
            outcome = self._screening.solve(objective, start)
        else:
            outcome = stage.solve(objective, start, stage.region)
        stage.outcomes[self._number] = outcome

    def note(self, stage: Training) -> None:
        if (outcome := stage.outcomes.get(self._number)) is not None:
            # A label that no row has gets an intercept in any case.
            w = np.ascontiguousarray(outcome.w[..., : stage.region.size])
            self._solved = [*self._solved[-1:], (stage.problem.penalty.alpha, w)]

    def forecast(self, stage: Training) -> Floats:
        """On the line through the last two solutions, which a Lasso follows until its support changes."""
        if not self._solved:
            return stage.starts[self._number]
        alpha, region = stage.problem.penalty.alpha, stage.region
        (first_alpha, first), (last_alpha, last) = self._solved[0], self._solved[-1]
        if first is last or region.shape is not None:
            return last
        w = last + min((alpha - last_alpha) / (last_alpha - first_alpha), 1) * (last - first)
        np.copyto(w[..., : region.coupled], 0, where=(w * last <= 0)[..., : region.coupled])
        shared = slice(region.size - len(stage.problem.loss.shared), None)
        w[..., shared] = last[..., shared]  # which a line might take out of their domain
        return np.clip(w, region.lower, region.upper) if region.has_bounds else w

"""Fits one training at falling penalties, each from the fits before."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._models.model import LinearModel
from jaguar._models.paths.screening import Screening, can_screen
from jaguar._models.paths.span import Span, can_span
from jaguar._models.threads import run_jobs
from jaguar._models.training import Training


def models_along(training: Training, alphas: Floats, threads: int = 1) -> Iterator[LinearModel]:
    problems = [_Problem(number) for number in range(len(training.starts))]
    for alpha in alphas.tolist():
        if training.cancellation.is_cancelled:
            return
        stage = training.with_alpha(alpha)
        run_jobs([partial(problem.solve, stage) for problem in problems], threads, training.cancellation)
        yield stage.model()


class _Problem:
    """One output, or all those of a multinomial model."""

    def __init__(self, number: int) -> None:
        self._number = number
        self._screening: Screening | None = None
        self._span: Span | None = None
        self._solved: list[tuple[float, Floats]] = []  # the last two penalties, and their weights

    def solve(self, stage: Training) -> None:
        objective, region, alpha = stage.objective_of(self._number), stage.region, stage.settings["alpha"]
        if not self._solved:
            start = stage.starts[self._number]
            self._screening = Screening(stage, objective, start) if can_screen(objective, stage) else None
            self._span = Span() if can_span(objective, stage) else None
        elif self._span is not None:
            with np.errstate(all="ignore"):
                start = self._span.best_with(self._solved[-1][1], objective)
        else:
            start = self._forecast(alpha, region)
        if self._screening is not None and alpha:
            outcome = self._screening.solve(objective, start)
        else:
            outcome = stage.solve(objective, start, region)
        stage.outcomes[self._number] = outcome
        # A label that no row has gets an intercept in any case.
        self._solved = [*self._solved[-1:], (alpha, np.ascontiguousarray(outcome.w[..., : region.size]))]

    def _forecast(self, alpha: float, region: Region) -> Floats:
        """On the line through the last two solutions, which a Lasso follows until its support changes."""
        (first_alpha, first), (last_alpha, last) = self._solved[0], self._solved[-1]
        if first is last or region.shape is not None:
            return last
        w = last + min((alpha - last_alpha) / (last_alpha - first_alpha), 1) * (last - first)
        np.copyto(w[..., : region.coupled], 0, where=(w * last <= 0)[..., : region.coupled])
        return np.clip(w, region.lower, region.upper) if region.has_bounds else w

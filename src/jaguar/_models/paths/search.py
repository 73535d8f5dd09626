"""Takes each fold, and perhaps all the rows, along a grid of penalties."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from tqdm import tqdm

from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._models.fitted import stacked_weights
from jaguar._models.model import LinearModel
from jaguar._models.paths.descent import models_along
from jaguar._models.paths.folds import Fold, held_out, lack_of, training_of, with_known_classes
from jaguar._models.paths.grid import STRIDE, Grid
from jaguar._models.paths.path import Stage
from jaguar._models.paths.scoring import HELD_OUT_LOSS, LIKELIHOODS, Scorer
from jaguar._models.paths.selection import Curve, has_score
from jaguar._models.shortfall import shortfall
from jaguar._models.threads import run_jobs
from jaguar._models.training import Training

# An automatic grid goes on by at most this many strides.
_MOST_STRIDES = 40
_FOLDS_SHOWN = 10


class Search:
    """`run` fills `alphas`, the folds' `scores` and, if it keeps them, the `stages` of all the rows."""

    def __init__(
        self,
        training: Training,
        grid: Grid,
        folds: Sequence[Fold],
        scorer: Scorer,
        scoring: str,
    ) -> None:
        self._training, self._grid, self._folds = training, grid, folds
        self._scorer, self._scoring, self._class_weight = scorer, scoring, training.task.class_weight
        self._lacks = [lack_of(fold, training) for fold in folds]
        self._used = [at for at, lack in enumerate(self._lacks) if not lack] or list(range(len(folds)))
        self.alphas: Floats = np.empty(0)
        self.stages: list[Stage] = []
        self.scores = np.empty((0, len(folds)))
        self._last: dict[int, Stage] = {}  # each fold's, to go on from
        self._shortfalls: list[tuple[float, str]] = []
        self._lock = threading.Lock()

    def run(self, threads: int, progress: bool, keeps_models: bool) -> None:
        # Shards spread each pass over their own threads or workers.
        self._threads = threads if self._training.is_in_memory else 1
        total = (len(self._used) + keeps_models) * self._grid.alphas.size
        with tqdm(total=total, unit=" fits", disable=not progress) as self._bar:
            self._walk([self._keep_models] * keeps_models + self._scoring_at(self._grid.alphas))
            if self._folds and self._grid.can_go_on:
                self._go_on()
            if keeps_models and (missing := self.alphas.size - len(self.stages)):
                self._bar.total = self._bar.n + missing
                self._walk([self._keep_models])

    def warn(self, convergence: type[Warning]) -> None:
        """Of folds that were left out, and of fits that fell short or else a grid that ends too soon."""
        causes: dict[str, list[int]] = {}
        for at, is_scored in enumerate(has_score(self.scores)):
            if cause := self._lacks[at] or (None if is_scored else "the held-out rows have no finite score"):
                causes.setdefault(cause, []).append(at + 1)
        for cause, numbers in causes.items():
            shown = ", ".join(map(str, numbers[:_FOLDS_SHOWN])) + ", ..." * (len(numbers) > _FOLDS_SHOWN)
            is_alone = has_score(self.scores)[numbers[0] - 1]
            effect = "the scores say nothing about alpha" if is_alone else "the other folds decide"
            warn_caller(f"in fold {shown} of {len(self._folds)} {cause}, so {effect}")
        if self._shortfalls:
            alpha, message = max(self._shortfalls)
            count = f"{len(self._shortfalls)} of the path's fits fell short"
            warn_caller(f"{count}, first at alpha={alpha:.3g}. {message}", convergence)
        elif self._folds and self.alphas[-1] and self._rises() and Curve(self.scores).ends_at_best:
            warn_caller(
                f"the score still rises at the end of the grid, alpha={self.alphas[-1]:.3g}; "
                "try smaller alphas, or scale X and y"
            )

    def _go_on(self) -> None:
        """Adds weaker penalties while the score rises.

        A level score may rise again once the penalty lets go of a column of small numbers. So the search
        looks ahead for those, and forgets what it saw if nothing was gained.
        """
        kept = self.alphas.size
        for _ in range(_MOST_STRIDES):
            last, shortfalls = float(self.alphas[-1]), len(self._shortfalls)
            if is_rising := self._rises():
                alphas = self._grid.after(last)
            elif last > self._grid.last_entry and not Curve(self.scores).has_fallen:
                alphas = np.array([last / STRIDE])
            else:
                break
            self._bar.total = self._bar.n + len(self._used) * alphas.size
            self._walk(self._scoring_at(alphas))
            if is_rising or Curve(self.scores).rises_after(kept):
                kept = self.alphas.size
            elif len(self._shortfalls) > shortfalls:
                break
        self.alphas, self.scores = self.alphas[:kept], self.scores[:kept]
        self._shortfalls = [each for each in self._shortfalls if each[0] >= self.alphas[-1]]

    def _rises(self) -> bool:
        """Over the last stride, or the last step if that is longer."""
        earlier = max(int(np.count_nonzero(self.alphas > 0.99 * STRIDE * self.alphas[-1])), 1)
        return Curve(self.scores).rises_after(earlier)

    def _walk(self, walks: list[Callable[[int], None]]) -> None:
        jobs = [partial(walk, max(self._threads // len(walks), 1)) for walk in walks]
        run_jobs(jobs, self._threads, self._training.cancellation)

    def _scoring_at(self, alphas: Floats) -> list[Callable[[int], None]]:
        """Appends the penalties, and returns the walks that will score them."""
        first, self.alphas = self.alphas.size, np.append(self.alphas, alphas)
        self.scores = np.vstack([self.scores, np.full((alphas.size, len(self._folds)), np.nan)])
        return [partial(self._score, number, first) for number in self._used]

    def _keep_models(self, threads: int) -> None:
        last = self.stages[-1] if self.stages else None
        for model in self._models(self._training, len(self.stages), last, threads):
            self.stages.append(Stage.of(model))

    def _score(self, number: int, first: int, threads: int) -> None:
        fold, task = self._folds[number], self._training.task
        scored = with_known_classes(fold, task) if self._scoring in LIKELIHOODS else fold
        # The loss is held out with the class weights that it was minimised with. Other scores have none.
        rows = held_out(scored, task, self._class_weight if self._scoring == HELD_OUT_LOSS else None)
        training = training_of(fold, self._training, self._class_weight)
        for at, model in enumerate(self._models(training, first, self._last.get(number), threads), first):
            self.scores[at, number] = self._scorer(model, rows)
            if self._grid.can_go_on and at == self.alphas.size - 1:
                self._last[number] = Stage.of(model)

    def _models(
        self, training: Training, first: int, last: Stage | None, threads: int
    ) -> Iterator[LinearModel]:
        """Those that ran to their end, from the penalty `first` on. `last` is the model before it."""
        if last is not None:
            w = stacked_weights(last.model(), training.problem.has_intercept)
            training = replace(training, starts=list(w.reshape(-1, *training.starts[0].shape)))
        for model in models_along(training, self.alphas[first:], threads):
            with self._lock:
                self._bar.update()
                if message := shortfall(model):
                    self._shortfalls.append((model.settings["alpha"], message))
            if not training.cancellation.is_cancelled:
                yield model

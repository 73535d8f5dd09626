"""Trains a model on rows that are not in this process's memory: in files, or on a Dask cluster.

Once the rows are surveyed, a few stand-in rows with the same width, classes and scale go through the usual
`prepare`. So the arguments, the checks and the model mean what they do in memory.
"""

import dataclasses
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds

from jaguar._base import checks
from jaguar._base.atomic import check_writable
from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._constraints.sets import Box, L1Ball, L2Ball, LpBall, Simplex
from jaguar._engine.launch import launch
from jaguar._engine.options import COORDINATE_NEWTON, Options
from jaguar._libsvm.files import Sources
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._linear.sharded.budget import Budget
from jaguar._linear.sharded.chunks import current_client, is_dask
from jaguar._linear.sharded.disk import DiskShards
from jaguar._linear.sharded.evaluation import RowLoss
from jaguar._linear.sharded.problem import Problem
from jaguar._linear.sharded.run import ShardedRun
from jaguar._linear.sharded.shards import Shards
from jaguar._linear.sharded.survey import MOST_CLASSES, AskFingerprint, AskSpread, AskSurvey, Survey
from jaguar._models.model import LinearModel
from jaguar._models.task import check_looks_like_classes, classifies
from jaguar._models.training import Outcome, Training, constant_outcome
from jaguar._problem.input import check_feature_names, feature_names
from jaguar._problem.labels import Rows, check_memory, weighted_by_class
from jaguar._problem.losses import LossArgument, make_loss

# The arguments that only the paper's methods, or a noisy problem, can honour; and their defaults.
_PAPERS: State = {
    "estimator": "jaguar",
    "batch": 1,
    "tau": None,
    "step": None,
    "momentum": None,
    "noise": None,
}
# The arguments that cannot be checked before the rows are known.
_OF_THE_ROWS = ("sample_weight", "class_weight", "offset", "penalty_weight", "bounds", "warm_start")


def may_shard(X: Any) -> bool:
    """Whether a fit that is given no workers may leave the rows where they are."""
    return isinstance(X, LibsvmFiles) or (is_dask(X) and current_client() is not None)


def client_for(X: Any, y: Any, workers: Any, arguments: dict[str, Any]) -> Any:
    """The Dask client of a fit, or None. Dask arrays use the current one, unless only memory will do."""
    if workers is None:
        return current_client() if is_dask(X) and _obstacle(X, y, arguments) is None else None
    if not all(hasattr(workers, name) for name in ("scatter", "who_has", "submit")):
        raise TypeError(
            f"workers must be a dask.distributed.Client, not {workers!r}; n_jobs sets the threads"
        )
    return workers


class ShardedTraining:
    """As `Training`. Nothing is read before `run`. `alpha` may be a function of the rows' total weight."""

    def __init__(
        self,
        prepare: Callable[..., Training],
        X: Any,
        y: Any,
        loss: LossArgument,
        client: Any,
        **arguments: Any,
    ) -> None:
        self._prepare, self._X, self._y, self._client = partial(prepare, loss=loss), X, y, client
        self._loss, self._arguments = make_loss(loss), arguments
        self.survey: Survey | None = None
        self.outcomes: dict[int, Outcome] = {}
        self._training: Training | None = None
        self._zero_based = False
        self._check()

    def run(self, threads: int, progress: bool) -> None:
        with self._open(threads, progress) as shards:
            training, row_loss = self._survey(shards)
            assert self.survey is not None
            counts, self.survey.counts.values = (
                self.survey.counts.values[0].astype(np.float32),
                np.empty((1, 0)),
            )
            self._training, self.outcomes = training, training.outcomes
            cache = self._X.cache if isinstance(shards, DiskShards) else None
            budget = Budget.of(shards.memory(), training.starts[0].size, len(training.starts), cache)
            region, rows = training.region, self.survey.rows
            problem = Problem(shards, row_loss, training.objective, region, counts, rows, budget.keep)
            _solve(training, problem, budget.at_once, progress)

    @property
    def has_model(self) -> bool:
        """Not until the rows have been read."""
        return self._training is not None

    def model(self) -> LinearModel:
        assert self._training is not None
        model = self._training.model()
        return dataclasses.replace(model, zero_based=self._zero_based, feature_names=feature_names(self._X))

    def _check(self) -> None:
        X, y, arguments = self._X, self._y, self._arguments
        if obstacle := _obstacle(X, y, arguments):
            raise ValueError(
                f"a fit from disk or on a cluster cannot take {obstacle}; load the rows into memory"
            )
        if isinstance(X, LibsvmFiles) and y is not None:
            raise TypeError("y comes from the files, so leave it out, and give the loss by name: loss=...")
        if isinstance(X, LibsvmFiles) and self._client is not None:
            _check_workers_can_read(X.sources)
        if (path := arguments.get("checkpoint")) is not None:
            check_writable(path)
        if isinstance(earlier := arguments.get("warm_start"), LinearModel):
            check_feature_names(X, earlier.feature_names)
        general = {name: value for name, value in arguments.items() if name not in _OF_THE_ROWS}
        if _is_box(general.get("constraint")):
            del general["constraint"]
        labels = np.arange(1.0, 4.0)
        self._prepare(np.zeros((3, 1)), labels, **general | {"alpha": self._alpha(1.0)})

    def _open(self, threads: int, progress: bool) -> AbstractContextManager[Shards]:
        weights, offset = self._arguments.get("sample_weight"), self._arguments.get("offset")
        if self._client is None:
            return nullcontext(DiskShards(self._X, weights, offset, threads, progress))
        from jaguar._linear.sharded.cluster import cluster_shards

        return cluster_shards(self._client, self._X, self._y, weights, offset, progress)

    def _survey(self, shards: Shards) -> tuple[Training, RowLoss]:
        loss, task = self._loss, self._arguments.get("task", "auto")
        check_memory(shards.features)
        may_classify = (
            loss.classifies or task == "classification" or (task == "auto" and loss.function is not None)
        )
        survey = shards.ask(AskSurvey(shards.features, may_classify))
        if not survey.rows or not survey.features:
            shape = survey.rows, survey.features
            raise ValueError(f"X has no {'features' if survey.rows else 'rows'}: its shape is {shape}")
        if not survey.weight:
            raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
        if shards.layout is not None:
            self._zero_based = shards.layout.zero_based
            shards.layout.warn_of_dropped(self._X.name, survey.dropped)
        has_labels = may_classify and classifies(
            loss, task, np.arange(3) if survey.labels is None else survey.labels
        )
        y, weights = self._class_rows(survey) if has_labels else _quantity_rows(survey, shards)
        weighted = weighted_by_class(
            Rows(None, y, weights, None), self._arguments.get("class_weight") if has_labels else None
        ).weights
        stand_in = {
            "task": "classification" if has_labels else "regression",
            "alpha": self._alpha(float(weighted.sum())),
            "sample_weight": weights,
            "offset": None if survey.offset_shape is None else np.zeros((y.size, *survey.offset_shape)),
        }
        training = self._prepare(
            sparse.csr_matrix((y.size, survey.features)), y, **self._arguments | stand_in
        )
        training.settings["sharded"] = True
        self.survey, objective = survey, training.objective
        if (classes := objective.data.classes) is None:
            shares = np.array([1 / survey.weight])
            return training, RowLoss(objective.loss, survey.features, objective.scale, shares)
        shares = np.divide(weighted, weights * weighted.sum(), out=np.zeros(y.size), where=weights > 0)
        codes = np.searchsorted(classes[:-1], y)  # A label that is no class has no share, so any will do.
        return training, RowLoss(
            objective.loss, survey.features, objective.scale, shares, y, codes, classes.size
        )

    def _class_rows(self, survey: Survey) -> tuple[NDArray[Any], Floats]:
        """A row for each label, with the weight of them all."""
        if survey.labels is None:
            raise ValueError(
                f"y has over {MOST_CLASSES:,} distinct values, too many for classes; "
                "for regression choose a loss, such as loss='squared_error'"
            )
        rows, weights = survey.tallies
        if self._arguments.get("task", "auto") == "auto":
            check_looks_like_classes(
                survey.labels[weights > 0], rows[weights > 0].astype(np.int64), self._loss
            )
        return survey.labels, weights

    def _alpha(self, total_weight: float) -> Any:
        alpha = self._arguments["alpha"]
        return alpha(total_weight) if callable(alpha) else alpha


def _quantity_rows(survey: Survey, shards: Shards) -> tuple[Floats, Floats]:
    """Three rows with the range of the targets, their mean, and their mean distance from it."""
    if survey.word is not None:
        raise ValueError(f"y must hold real numbers for regression, and has the label {survey.word!r}")
    centre = min(max(survey.total / survey.weight, survey.lowest), survey.highest)
    y = checks.finite_array("y", [survey.lowest, centre, survey.highest])
    distances = np.abs(y - centre)
    weights = np.divide(
        shards.ask(AskSpread(centre)).values / 2, distances, out=np.zeros(3), where=distances > 0
    )
    weights[1] = max(survey.weight - weights.sum(), 0.0)
    return y, weights


def _solve(training: Training, problem: Problem, at_once: int, progress: bool) -> None:
    starts, runs = {}, []
    for number, start in enumerate(training.starts):
        objective = training.objective_of(number)
        if (constant := constant_outcome(objective, training.region)) is not None:
            training.outcomes[number] = constant
        else:
            starts[number] = objective, start

    def make_run(start: Floats, region: Region, options: Options) -> ShardedRun:
        runs.append(ShardedRun(problem, starts, options, at_once))
        return runs[0]

    def identity() -> State:
        rows = problem.shards.ask(AskFingerprint(problem.row_loss.labels)).values.tolist()
        return training.objective.identity() | {
            "objective": "a linear problem on shards",
            **dict(zip(("X", "y", "sample_weight", "offset"), map(str, rows), strict=True)),
            "class_weight": training.settings["class_weight"],
        }

    try:
        start, options = training.starts[0], training.options
        launch(
            make_run,
            identity,
            start,
            problem.region,
            options,
            progress=progress,
            checkpoint=training.checkpoint,
        )
    finally:
        for run in runs:
            for descent in run.descents:
                (point, value), nfev = descent.reached, descent.output.nfev
                status = Status.UNFINISHED if descent.status is None else descent.status
                if descent.status is not None or not math.isnan(value):
                    training.outcomes[descent.output.number] = Outcome(
                        np.require(point, requirements="W"),
                        value,
                        descent.progress.proof.bound,
                        status,
                        descent.message(),
                        descent.output.rounds,
                        nfev,
                        descent.trace.arrays(nfev, value),
                    )


def _obstacle(X: Any, y: Any, arguments: dict[str, Any]) -> str | None:
    """What only a fit in memory can take, if anything."""
    for name, default in _PAPERS.items():
        value: Any = arguments.get(name, default)
        if value is not default and not np.array_equal(value, default):
            return f"`{name}`, which is for the paper's methods or for noise"
    if (method := arguments.get("method", "auto")) not in ("auto", COORDINATE_NEWTON):
        return f"the method {method!r}"
    constraint = arguments.get("constraint")
    is_ball = isinstance(constraint, L1Ball | L2Ball) or (
        isinstance(constraint, LpBall) and constraint.p in (1, 2)
    )
    if not (constraint is None or is_ball or isinstance(constraint, Simplex) or _is_box(constraint)):
        return f"the constraint {constraint!r}, but only bounds, a Simplex, an L1Ball or an L2Ball"
    has_several = (
        X.options.multilabel if isinstance(X, LibsvmFiles) else getattr(y, "shape", ())[1:] not in ((), (1,))
    )
    return "several labels in a row (multilabel)" if has_several else None


def _is_box(constraint: Any) -> bool:
    return isinstance(constraint, Box | Bounds) or (
        isinstance(constraint, LpBall) and constraint.p == math.inf
    )


def _check_workers_can_read(sources: Sources) -> None:
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if source == "-" or not isinstance(source, str | os.PathLike):
            raise ValueError("workers read the files themselves, so they need paths or URLs, and no stream")

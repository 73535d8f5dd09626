"""Splits the rows for cross-validation. A held-out row stays in the one matrix, with a weight of 0."""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaguar._base import checks
from jaguar._base.typing import Floats, Integers
from jaguar._linear.runs import arranged_for
from jaguar._models.task import Task
from jaguar._models.training import Training
from jaguar._problem.labels import ClassWeight, Rows, relative_weights, weighted_by_class


class Fold(NamedTuple):
    train: Integers
    test: Integers


def make_folds(cv: Any, X: Any, y: Any, task: Task, seed: int) -> list[Fold]:
    """From a count, a scikit-learn splitter or pairs of indices. Only rows with weight remain."""
    if isinstance(cv, numbers.Integral):
        pairs = _dealt(checks.integer("cv", cv, 2), task, seed)
    elif isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(f"cv must be a count, a scikit-learn splitter or pairs of indices, not {cv!r}")
    else:
        pairs = cv.split(X, y) if hasattr(cv, "split") else cv
    has_weight = np.zeros(task.rows.weights.size, bool)
    has_weight[task.kept] = True
    folds = []
    for number, pair in enumerate(pairs, 1):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"fold {number} of cv must be a pair: the training rows, and the held-out ones")
        train, test = (_row_numbers(rows, has_weight.size, number) for rows in pair)
        folds.append(Fold(train[has_weight[train]], test[task.rows.weights[test] > 0]))
        if not min(map(len, folds[-1])):
            raise ValueError(f"fold {number} of cv needs rows with weight, both to train on and to hold out")
    if not folds:
        raise ValueError("cv has no folds; an iterator can be used only once")
    return folds


def _dealt(count: int, task: Task, seed: int) -> list[Fold]:
    """The shuffled rows, class by class, go to the folds in turn."""
    if count > task.kept.size:
        raise ValueError(f"cv={count} is more folds than the {task.kept.size} rows with weight")
    order = np.random.default_rng(seed).permutation(task.kept.size)
    if task.data.codes is not None:
        order = order[np.argsort(task.data.codes[order], kind="stable")]
    turns = np.argsort(order) % count
    return [Fold(task.kept[turns != turn], task.kept[turns == turn]) for turn in range(count)]


def _row_numbers(given: Any, rows: int, fold: int) -> Integers:
    indices = np.asarray(given)
    if indices.dtype == bool and indices.shape == (rows,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (
        indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= rows)
    ):
        raise ValueError(f"fold {fold} of cv must name rows by whole numbers from 0 to {rows - 1}")
    return indices.astype(np.int64)


def training_of(fold: Fold, whole: Training, class_weight: ClassWeight) -> Training:
    """A row that the fold names twice counts twice, and balanced class weights are the fold's own."""
    task = whole.task
    weights: Floats = task.rows.weights * np.bincount(fold.train, minlength=task.rows.weights.size)
    weights = weighted_by_class(replace(task.rows, weights=weights), class_weight).weights
    data = replace(task.data, weights=relative_weights(weights[task.kept]))
    return replace(whole, objective=arranged_for(replace(whole.objective, data=data), whole.options))


def held_out(fold: Fold, task: Task, class_weight: ClassWeight) -> Rows:
    return weighted_by_class(task.rows, class_weight).take(fold.test)

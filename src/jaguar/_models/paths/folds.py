"""Splits the rows for cross-validation. A held-out row stays where it is, with a weight of 0."""

import heapq
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaguar._base import checks
from jaguar._base.typing import Floats, Integers
from jaguar._models.blockwise import is_lazy
from jaguar._models.task import Task
from jaguar._models.training import Training
from jaguar._problem.labels import (
    ClassWeight,
    Sample,
    group_codes,
    weighted_by_class,
)


class Fold(NamedTuple):
    train: Integers
    test: Integers


def make_folds(cv: Any, X: Any, y: Any, groups: Any, task: Task, seed: int) -> list[Fold]:
    """From a count, a scikit-learn splitter or pairs of indices. Only rows with weight remain."""
    codes = None if groups is None else group_codes("groups", groups, task.rows.weights.size)
    if isinstance(cv, numbers.Integral):
        count, rng = checks.integer("cv", cv, 2), np.random.default_rng(seed)
        turns = _dealt(count, task, rng) if codes is None else _dealt_by_group(count, codes[task.kept], rng)
        pairs = [Fold(task.kept[turns != turn], task.kept[turns == turn]) for turn in range(count)]
    elif isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(f"cv must be a count, a scikit-learn splitter or pairs of indices, not {cv!r}")
    elif hasattr(cv, "split"):
        if is_lazy(X):  # a splitter only counts its rows
            X, y = np.empty((task.rows.weights.size, 0)), task.rows.y
        pairs = cv.split(X, y) if groups is None else cv.split(X, y, groups=groups)
    elif groups is not None:
        raise ValueError("groups needs a count of folds or a splitter, but cv already names each fold's rows")
    else:
        pairs = cv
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


def _dealt(count: int, task: Task, rng: np.random.Generator) -> Integers:
    """The shuffled rows, class by class, go to the folds in turn."""
    if count > task.kept.size:
        raise ValueError(f"cv={count} is more folds than the {task.kept.size} rows with weight")
    order = rng.permutation(task.kept.size)
    if task.codes is not None:
        order = order[np.argsort(task.codes[order], kind="stable")]
    return np.argsort(order).astype(np.int64) % count


def _dealt_by_group(count: int, codes: Integers, rng: np.random.Generator) -> Integers:
    """The shuffled groups, the largest first, each go to the fold with the fewest rows."""
    sizes = np.bincount(codes)
    order = rng.permutation(np.flatnonzero(sizes))
    if count > order.size:
        raise ValueError(f"cv={count} is more folds than the {order.size} groups with weight")
    turns, folds = np.zeros(sizes.size, np.int64), [(0, turn) for turn in range(count)]
    for group in order[np.argsort(-sizes[order], kind="stable")].tolist():
        rows, turn = folds[0]
        turns[group] = turn
        heapq.heapreplace(folds, (rows + int(sizes[group]), turn))
    return turns[codes]


def _row_numbers(given: Any, rows: int, fold: int) -> Integers:
    indices = np.asarray(given)
    if indices.dtype == bool and indices.shape == (rows,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (
        indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= rows)
    ):
        raise ValueError(f"fold {fold} of cv must name rows by whole numbers from 0 to {rows - 1}")
    return indices.astype(np.int64)


def lack_of(fold: Fold, whole: Training) -> str | None:
    """Why the fold's intercept is infinite, if it is. Its scores then say nothing about the penalty."""
    task, rows = whole.task, np.searchsorted(whole.task.kept, fold.train)
    if task.codes is not None:
        return None if np.ptp(task.codes[rows]) else "the training rows have only one class"
    if task.data.classes is None and whole.problem.has_intercept:
        return task.loss.lack(task.rows.y[fold.train].astype(np.float64))
    return None


def with_known_classes(fold: Fold, task: Task) -> Fold:
    """Holds out no row of a class that the fold never trains on, whose loss is infinite at any penalty."""
    if task.codes is None:
        return fold
    codes = np.full(task.rows.weights.size, -1)
    codes[task.kept] = task.codes
    is_known = np.isin(codes[fold.test], codes[fold.train])
    return Fold(fold.train, fold.test[is_known]) if is_known.any() else fold


def training_of(fold: Fold, whole: Training, class_weight: ClassWeight) -> Training:
    """A row that the fold names twice counts twice, and balanced class weights are the fold's own."""
    task = whole.task
    weights: Floats = task.rows.weights * np.bincount(fold.train, minlength=task.rows.weights.size)
    weights = weighted_by_class(replace(task.rows, weights=weights), class_weight).weights
    return replace(whole, earlier=None).on(task.data.reweighted(weights))


def held_out(fold: Fold, task: Task, class_weight: ClassWeight) -> Sample:
    return weighted_by_class(task.rows, class_weight).take(fold.test)

"""The rows of a linear problem, in shards. What is known of them comes from their survey."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats, Integers, State
from jaguar._libsvm.compact import label_set_word
from jaguar._linear.sharded.evaluation import RowLoss
from jaguar._linear.sharded.shards import Shards
from jaguar._linear.sharded.survey import AskFingerprint, AskSpread, AskSurvey, Survey
from jaguar._problem.problem import Problem
from jaguar._problem.rows import Rows


@dataclass(frozen=True, eq=False)
class ShardedRows(Rows):
    shards: Shards
    survey: Survey
    factors: Floats | float = 1.0  # the class weight of each of the survey's labels
    label_keys: NDArray[Any] | None = None  # with several labels in a row, what the blocks call each
    output: int = 0
    present: Integers | None = None  # the task's classes that these are, if they are one problem

    @property
    def shape(self) -> tuple[int, int]:
        return self.survey.rows, self.survey.features

    @property
    def is_multilabel(self) -> bool:
        return self.label_keys is not None

    @property
    def weighted_rows(self) -> int:
        return self.survey.weighted_rows

    @property
    def has_offset(self) -> bool:
        return self.survey.offset_shape is not None

    @cached_property
    def total_weight(self) -> float:
        return (
            float((self.survey.tallies[1] * self.factors).sum())
            if self._has_one_label
            else self.survey.weight
        )

    @property
    def some_targets(self) -> Floats:
        is_signs = self.classes is not None or self.survey.some_targets is None
        return np.array([-1.0, 1.0, 1.0, -1.0]) if is_signs else np.asarray(self.survey.some_targets)

    @property
    def target_range(self) -> tuple[float, float]:
        if self.classes is None:
            return self.survey.lowest, self.survey.highest
        rows = self._by_class(self.survey.tallies[0] * (np.asarray(self.factors) > 0))
        positive, everything = (
            rows[self._positive],
            self.survey.weighted_rows if self.is_multilabel else rows.sum(),
        )
        return -1.0 if positive < everything else 1.0, 1.0 if positive else -1.0

    @property
    def mean_target(self) -> float:
        if self.classes is None:
            return float(np.clip(self.survey.total / self.survey.weight, *self.target_range))
        return float(2 * self.class_shares[self._positive] - 1)

    @cached_property
    def target_spread(self) -> float:
        if self.classes is not None:
            return 1 - self.mean_target**2
        return float(self.shards.ask(AskSpread(self.mean_target)).values[0]) / self.survey.weight

    @cached_property
    def class_shares(self) -> Floats:
        return self._by_class(self.survey.tallies[1] * self.factors) / self.total_weight

    def of_output(self, output: int) -> Self:
        return self if output == self.output else replace(self, output=output)

    def among_classes(self, present: Integers) -> Self:
        assert self.classes is not None
        return replace(self, classes=self.classes[present], present=present)

    def reweighted(self, weights: Floats) -> Self:
        shards = self.shards.with_weights(weights)
        survey = shards.ask(AskSurvey(shards.features, self.classes is not None, self.is_multilabel))
        return replace(self, shards=shards, survey=survey, factors=1.0)

    def identity(self) -> State:
        labels = None if self.classes is None else self.survey.labels
        sums = self.shards.ask(AskFingerprint(labels, self.is_multilabel)).values.tolist()
        parts = zip(("X", "y", "sample_weight", "offset"), map(str, sums), strict=True)
        return {"objective": "a linear problem on shards", **dict(parts)}

    def row_loss(self, problem: Problem) -> RowLoss:
        plain = RowLoss(problem.loss, self.survey.features, problem.scale, np.array([1 / self.total_weight]))
        if self.classes is None:
            return plain
        if self.label_keys is not None:
            return replace(plain, label_words=[label_set_word([key]) for key in self.label_keys.tolist()])
        shares = np.broadcast_to(self.factors, self._codes.shape) / self.total_weight
        labels, count = self.survey.labels, self.classes.size
        return replace(
            plain, shares=shares, labels=labels, codes=self._codes, classes=count, present=self.present
        )

    @property
    def _has_one_label(self) -> bool:
        return self.classes is not None and not self.is_multilabel

    @property
    def _positive(self) -> int:
        return self.output + (self._has_one_label and self.class_shares.size == 2)

    @cached_property
    def _codes(self) -> Integers:
        """Each label's place among the classes. One that is no class has no weight, so any will do."""
        assert self.classes is not None
        assert self.survey.labels is not None
        keys = self.classes if self.label_keys is None else self.label_keys
        return np.searchsorted(keys[:-1], self.survey.labels).astype(np.int64)

    def _by_class(self, tallies: Floats) -> Floats:
        assert self.classes is not None
        return np.asarray(np.bincount(self._codes, tallies, self.classes.size), np.float64)

"""What the flags of `jaguar train` ask for, as the keywords of `jaguar.fit`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaguar._base.typing import Floats
from jaguar._cli.arguments import ProblemFlags, refuse_flags
from jaguar._cli.inputs import RowNumbers
from jaguar._cli.orders import Order
from jaguar._cli.validation import ValidationFlags
from jaguar._constraints.linear import Monotone
from jaguar._libsvm import Dataset
from jaguar._libsvm.source import source_name
from jaguar._libsvm.tokens import NUMBER
from jaguar._models.fit import prepare
from jaguar._models.paths.scoring import make_scorer
from jaguar._problem.losses import BUILT_IN


@dataclass(eq=False)
class Request:
    data: str
    problem: ProblemFlags
    validation: ValidationFlags
    n_features: int | None
    multilabel: bool
    orders: list[Order]
    class_weight: str | dict[str, float] | None
    weights: RowNumbers | None
    offset: RowNumbers | None
    is_traced: bool
    options: dict[str, Any]  # the flags that are keywords already

    @property
    def name(self) -> str:
        return source_name(self.data)

    @property
    def _classifies(self) -> bool:
        return BUILT_IN[self.problem.loss].classifies or self.options["task"] == "classification"

    def rehearse(self) -> None:
        """Checks the flags on two made-up rows, so that a wrong one is reported before the data is read."""
        shape = self.problem.constraint
        refuse_flags(
            (
                self.orders and shape not in (None, "simplex"),
                f"--increasing and --decreasing go with bounds or a simplex, not with --constraint {shape}",
            ),
            (self.multilabel and not self._classifies, "--multilabel needs a loss for classes"),
        )
        keywords = self._keywords([Monotone([0, 1])] if self.orders else [])
        if keywords["constraint"]:
            keywords["bounds"] = None  # Whether they share a point with a set depends on the width.
        training = prepare(
            np.eye(2),
            [{1.0}, {2.0}] if self.multilabel else [1.0, 2.0],
            alpha=self.problem.alpha_for(2),
            class_weight=self.class_weight and "balanced",
            offset=self.offset and 0.0,
            **keywords,
        )
        make_scorer(self.validation.scoring, training.task)

    def arguments_for(self, dataset: Dataset) -> dict[str, Any]:
        """All the arguments of a fit to these rows."""
        rows, width = dataset.X.shape
        for numbers in filter(None, (self.weights, self.offset)):
            numbers.check_rows(rows, self.data)
        has_words = dataset.y.dtype.kind == "U"
        if has_words and not self._classifies:
            raise ValueError(
                f"{self.name} has words for labels, and the {self.problem.loss} loss needs numbers"
            )
        class_weight = self._class_weight(has_words)
        weights = np.ones(rows) if self.weights is None else self.weights.values
        return self._keywords(
            [order.constraint(width, dataset.zero_based, self.name) for order in self.orders]
        ) | {
            "X": dataset.X,
            "y": list(map(set, dataset.label_sets)) if self.multilabel else dataset.y,
            "alpha": self.problem.alpha_for(_total_weight(weights, dataset.y, class_weight)),
            "class_weight": class_weight,
            **self._row_numbers(),
        }

    def arguments_for_shards(self) -> dict[str, Any]:
        """Those but for X and y, of rows that are yet to be read."""
        if self.validation.folds or self.orders:
            flags = "--increasing and --decreasing" if self.orders else "--cv and --search"
            raise ValueError(f"{flags} need the rows in this machine's memory")
        labels = self.class_weight if isinstance(self.class_weight, dict) else {}
        return self._keywords([]) | {
            "alpha": self.problem.alpha_for,
            "class_weight": self._class_weight(not all(re.fullmatch(NUMBER, label) for label in labels)),
            **self._row_numbers(),
        }

    def _row_numbers(self) -> dict[str, Any]:
        return {
            "sample_weight": self.weights and self.weights.values,
            "offset": self.offset and self.offset.values,
        }

    def _keywords(self, orders: list[Monotone]) -> dict[str, Any]:
        problem, region = self.problem, self.problem.region()
        if orders:
            region["constraint"] = [*filter(None, [region["constraint"]]), *orders]
        given = {"loss": problem.row_loss(), "l1_ratio": problem.l1_ratio, "noise": problem.noise}
        return self.options | region | given

    def _class_weight(self, has_words: bool) -> str | dict[Any, float] | None:
        if has_words or not isinstance(self.class_weight, dict):
            return self.class_weight
        weights = self.class_weight.items()
        return {float(label) if re.fullmatch(NUMBER, label) else label: weight for label, weight in weights}


def _total_weight(weights: Floats, y: Any, class_weight: object) -> float:
    """Balanced classes keep the total. Where it is 0 the fit is refused, so any number will do."""
    if isinstance(class_weight, Mapping):
        labels, places = np.unique(y, return_inverse=True)
        weights = weights * np.array([class_weight.get(label, 1.0) for label in labels.tolist()])[places]
    return float(weights.sum()) or 1.0

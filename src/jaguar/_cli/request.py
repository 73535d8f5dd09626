"""What the flags of `jaguar train` ask for, as the specification of a fit."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaguar._cli.arguments import ProblemFlags, refuse_flags
from jaguar._cli.inputs import RowNumbers
from jaguar._cli.orders import Order, columns_of
from jaguar._cli.tables import TableRows
from jaguar._cli.validation import ValidationFlags
from jaguar._constraints.linear import Monotone
from jaguar._libsvm import Dataset
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._libsvm.source import source_name
from jaguar._libsvm.tokens import NUMBER
from jaguar._models.paths.scoring import make_scorer
from jaguar._models.prepare import prepare
from jaguar._models.specification import Given, Specification
from jaguar._problem.losses import BUILT_IN


@dataclass(eq=False)
class Request:
    data: str
    problem: ProblemFlags
    validation: ValidationFlags
    n_features: int | None
    multilabel: bool
    orders: list[Order]
    smooth: dict[Any, float]  # by column, or by a range of the file's indices
    class_weight: str | dict[str, float] | None
    is_traced: bool
    options: dict[str, Any]  # the flags that are keywords already
    weights: RowNumbers | None = None
    offset: RowNumbers | None = None
    groups: RowNumbers | None = None

    @property
    def name(self) -> str:
        return source_name(self.data)

    @property
    def classifies(self) -> bool:
        return BUILT_IN[self.problem.loss].classifies or self.options["task"] == "classification"

    @property
    def targets(self) -> int:
        return BUILT_IN[self.problem.loss].targets

    def rehearse(self) -> None:
        """Checks the flags on two made-up rows, so that a wrong one is reported before the data is read."""
        shape = self.problem.constraint
        refuse_flags(
            (
                self.orders and shape not in (None, "simplex"),
                f"--increasing and --decreasing go with bounds or a simplex, not with --constraint {shape}",
            ),
            (self.multilabel and not self.classifies, "--multilabel needs a loss for classes"),
        )
        keywords = self._keywords([Monotone([0, 1])] if self.orders else [])
        if keywords["constraint"]:
            keywords["bounds"] = None  # Whether they share a point with a set depends on the width.
        spec = self._specification(self.class_weight and "balanced", keywords)
        given = Given(np.eye(2), [{1.0}, {2.0}] if self.multilabel else self.problem.made_up_targets())
        make_scorer(self.validation.scoring, prepare(given, spec).task)

    def of_dataset(self, dataset: Dataset) -> tuple[Given, Specification]:
        rows, width = dataset.X.shape
        self._check_rows(rows)
        has_words = dataset.y.dtype.kind == "U"
        if has_words and not self.classifies:
            raise ValueError(
                f"{self.name} has words for labels, and the {self.problem.loss} loss needs numbers"
            )
        keywords = self._by_index(width, dataset.zero_based)
        y = list(map(set, dataset.label_sets)) if self.multilabel else dataset.y
        return self._given(dataset.X, y), self._specification(self._class_weight(has_words), keywords)

    def of_table(self, rows: TableRows) -> tuple[Given, Specification]:
        file = rows.file
        self._check_rows(file.rows)
        orders = [Monotone(file.find(str(name), "an order"), increasing) for name, increasing in self.orders]
        smooth = {file.find(name, "--smooth"): strength for name, strength in self.smooth.items()}
        class_weight = self._class_weight(rows.y.dtype.kind == "U")
        return self._given(rows.X, rows.y), self._specification(
            class_weight, self._keywords(orders) | {"smooth": smooth, "label_order": rows.label_order}
        )

    def of_files(self, files: LibsvmFiles) -> tuple[Given, Specification]:
        """For rows that are yet to be read."""
        zero_based = files.options.zero_based
        if (self.orders or self.smooth) and zero_based == "auto":
            flags = "--increasing and --decreasing need" if self.orders else "--smooth needs"
            raise ValueError(
                f"{flags} the rows in this machine's memory, or else --one-based or --zero-based"
            )
        keywords = self._by_index(self.n_features or files.options.max_features, zero_based is True)
        labels = self.class_weight if isinstance(self.class_weight, dict) else {}
        class_weight = self._class_weight(not all(re.fullmatch(NUMBER, label) for label in labels))
        return self._given(files, None), self._specification(class_weight, keywords)

    def _by_index(self, width: int, zero_based: bool) -> dict[str, Any]:
        """The keywords, where the flags give a LIBSVM file's own indices."""
        spans = (columns_of(span, "--smooth", width, zero_based, self.name) for span in self.smooth)
        orders = [order.constraint(width, zero_based, self.name) for order in self.orders]
        return self._keywords(orders) | {"smooth": dict(zip(spans, self.smooth.values(), strict=True))}

    def _check_rows(self, rows: int) -> None:
        for numbers in filter(None, (self.weights, self.offset)):
            numbers.check_rows(rows, self.data)

    def _given(self, X: Any, y: Any) -> Given:
        return Given(X, y, self.weights and self.weights.values, self.offset and self.offset.values)

    def _specification(self, class_weight: Any, keywords: dict[str, Any]) -> Specification:
        alpha, cost = self.problem.alpha_for(1), self.problem.cost
        return Specification(
            alpha=alpha, cost=cost, class_weight=class_weight, is_traced=self.is_traced, **keywords
        )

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

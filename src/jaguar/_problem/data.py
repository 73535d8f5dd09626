"""The rows of a linear problem, in memory."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaguar._base.digest import digest
from jaguar._base.typing import Floats, Integers, State
from jaguar._problem.loss import leading_target
from jaguar._problem.matrix import Matrix
from jaguar._problem.rows import Rows, few_rows


@dataclass(frozen=True, eq=False)
class Data(Rows):
    """Variants made by `dataclasses.replace`, such as another class or fold, share the matrix."""

    matrix: Matrix
    targets: Floats  # ±1 for labels, and a column for each of several
    weights: Floats | None = None  # their mean is 1
    offset: Floats | None = None  # added to each row's prediction
    codes: NDArray[np.integer[Any]] | None = None  # each row's place in `classes`
    labels: Any = None  # for several labels in a row, a CSC matrix of 0 and 1
    kept: Integers | None = None  # which of the user's rows these are, or None for all
    couples_classes: bool = False  # whether the targets are the codes

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.n_rows, self.matrix.n_features

    @property
    def weighted_rows(self) -> int:
        return len(self.targets) if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def has_offset(self) -> bool:
        return self.offset is not None

    @cached_property
    def leading_targets(self) -> Floats:
        return leading_target(self.targets)

    @property
    def some_targets(self) -> Floats:
        return few_rows(self.targets if self.weights is None else self.targets[self.weights > 0])

    @cached_property
    def target_range(self) -> tuple[float, float]:
        y = self.leading_targets if self.weights is None else self.leading_targets[self.weights > 0]
        return float(y.min()), float(y.max())

    @cached_property
    def mean_target(self) -> float:
        return self.mean(self.leading_targets)

    @cached_property
    def target_spread(self) -> float:
        return self.mean(np.abs(self.leading_targets - self.mean_target))

    @cached_property
    def class_shares(self) -> Floats:
        assert self.codes is not None
        assert self.classes is not None
        return np.asarray(np.bincount(self.codes, self.weights, self.classes.size) / self.codes.size)

    def of_output(self, output: int) -> Self:
        data = self
        if self.offset is not None and self.offset.ndim == 2:
            data = replace(self, offset=np.ascontiguousarray(self.offset[:, output]))
        if self.labels is not None:
            return replace(data, targets=2 * self.labels[:, [output]].toarray().ravel() - 1)
        return data if self.classes is None or self.classes.size == 2 else data.against_rest(output)

    def among_classes(self, present: Integers) -> Self:
        assert self.codes is not None
        assert self.classes is not None
        codes = np.searchsorted(present[:-1], self.codes).astype(self.codes.dtype)
        offset = self.offset if self.offset is None or self.offset.ndim == 1 else self.offset[:, present]
        return replace(
            self,
            targets=codes.astype(np.float64),
            offset=offset,
            classes=self.classes[present],
            codes=codes,
            couples_classes=True,
        )

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=relative_weights(weights if self.kept is None else weights[self.kept]))

    def predictions(self, w: Floats) -> Floats:
        product = self.matrix.times(w)
        return product if self.offset is None else np.add(product, self.offset, out=product)

    def mean(self, values: Floats) -> float:
        return float((values if self.weights is None else values * self.weights).sum()) / values.size

    def against_rest(self, class_number: int) -> Self:
        return replace(self, targets=np.where(self.codes == class_number, 1.0, -1.0))

    def sorted_by_class(self) -> "Data":
        """A class against the rest is then a range of rows, which the paper's methods read for free."""
        order = self._class_order()
        return self if order is None else replace(self._in_order(order), matrix=self.matrix.take(order))

    def positive_range(self) -> range | None:
        """The rows whose label is +1, if they follow each other."""
        rows = np.flatnonzero(self.targets > 0)
        if self.classes is None or not rows.size or rows[-1] - rows[0] >= rows.size:
            return None
        return range(rows[0], rows[-1] + 1)

    def identity(self) -> State:
        """The same whether or not the rows are sorted by class."""
        order = self._class_order()
        rows = self if order is None else self._in_order(order)
        return {
            "objective": "a linear problem",
            "X": self.matrix.digest(order),
            "y": digest(self.codes if self.couples_classes else rows.targets),
            "sample_weight": digest(rows.weights),
            "offset": None if rows.offset is None else digest(rows.offset),
        }

    def _class_order(self) -> Integers | None:
        if self.codes is None or (self.codes[:-1] <= self.codes[1:]).all():
            return None
        return np.argsort(self.codes, kind="stable").astype(np.int64)

    def _in_order(self, order: Integers) -> "Data":
        """All but the matrix."""
        arrays = {name: getattr(self, name) for name in ("targets", "weights", "offset", "codes")}
        return replace(self, **{name: array[order] for name, array in arrays.items() if array is not None})


def relative_weights(weights: Floats, codes: NDArray[np.integer[Any]] | None = None) -> Floats | None:
    """The weights with a mean of 1, or None if they are all the same."""
    if (weights == weights[0]).all():
        return None
    relative: Floats = weights / weights.max()
    # They are summed by class, since their last digits identify a checkpoint.
    relative /= (relative if codes is None else relative[np.argsort(codes, kind="stable")]).mean()
    return relative

"""The rows of a linear problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.digest import digest
from jaguar._base.typing import Floats, Integers, State
from jaguar._problem.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Data:
    """Variants made by `dataclasses.replace`, such as another class or fold, share the matrix."""

    matrix: Matrix
    targets: Floats  # ±1 for labels
    weights: Floats | None = None  # their mean is 1
    offset: Floats | None = None  # added to each row's prediction
    classes: NDArray[Any] | None = None
    codes: NDArray[np.integer[Any]] | None = None  # each row's place in `classes`

    def predictions(self, w: Floats) -> Floats:
        product = self.matrix.times(w)
        return product if self.offset is None else np.add(product, self.offset, out=product)

    def mean(self, values: Floats) -> float:
        return float((values if self.weights is None else values * self.weights).sum()) / values.size

    def against_rest(self, class_number: int) -> "Data":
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
        """What tells these rows from others in a checkpoint, whether or not they are sorted by class."""
        order = self._class_order()
        rows = self if order is None else self._in_order(order)
        return {
            "X": self.matrix.digest(order),
            "y": digest(rows.targets),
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

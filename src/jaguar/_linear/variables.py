"""The variables that a run in memory works in, which may be fewer or better conditioned than the user's."""

from dataclasses import replace

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball
from jaguar._problem.objective import Objective


class Variables:
    """`objective` and `region` leave out the empty columns if there are many, since their weights are 0.

    With several predictors, the full columns are centred instead, which the steps for one do by themselves.
    """

    def __init__(self, objective: Objective, region: Region) -> None:
        self.objective, self.region, self._size = objective, region, region.size
        self._kept: Integers | None = None
        self._centres: Floats | None = None
        matrix = objective.data.matrix
        if not objective.is_plain:
            if objective.has_intercept and objective.is_plain_softmax:
                matrix, self._centres = matrix.with_full_columns_centred(
                    not objective.penalty.is_smooth_on(region)
                )
                self.objective = replace(objective, data=replace(objective.data, matrix=matrix))
            return
        # On a simplex, or under linear constraints, an empty column's weight can make room for the others'.
        is_indifferent = region.shape is None or isinstance(region.shape, L1Ball | L2Ball)
        if not is_indifferent or (region.has_bounds and not region.lower.max() <= 0 <= region.upper.min()):
            return
        if (found := matrix.without_empty_columns()) is not None:
            self._kept = np.append(found[1], np.arange(region.coupled, region.size))
            self.objective, self.region = objective.on_features(*found), region.take(self._kept)

    def restrict(self, w: Floats) -> Floats:
        return self._moved(w, 1.0) if self._kept is None else w[self._kept]

    def expand(self, w: Floats) -> Floats:
        """A new array over all the features."""
        if self._kept is None:
            return self._moved(w, -1.0).copy()
        full = np.zeros(self._size)
        full[self._kept] = w
        return full

    def _moved(self, w: Floats, sign: float) -> Floats:
        if self._centres is None:
            return w
        rows = w.reshape(self._size, -1).copy()
        rows[-1] += sign * self._centres @ rows[:-1]
        return rows.ravel()

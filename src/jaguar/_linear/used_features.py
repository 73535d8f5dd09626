"""A problem without its empty columns, whose weights are 0 at an optimum."""

from dataclasses import replace

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball
from jaguar._problem.objective import Objective


class UsedFeatures:
    """`objective` and `region` are over the features that hold an entry, if many hold none."""

    def __init__(self, objective: Objective, region: Region) -> None:
        self.objective, self.region, self._size = objective, region, region.size
        self._kept: Integers | None = None
        # On a simplex, or under linear constraints, an empty column's weight can make room for the others'.
        is_indifferent = region.shape is None or isinstance(region.shape, L1Ball | L2Ball)
        if not is_indifferent or (region.has_bounds and not region.lower.max() <= 0 <= region.upper.min()):
            return
        if (found := objective.data.matrix.without_empty_columns()) is None:
            return
        matrix, used = found
        self._kept = np.append(used, np.arange(region.coupled, region.size))
        weights = None if objective.feature_weights is None else objective.feature_weights[used]
        self.objective = replace(
            objective, data=replace(objective.data, matrix=matrix), feature_weights=weights
        )
        self.region = replace(
            region, lower=region.lower[self._kept], upper=region.upper[self._kept], coupled=used.size
        )

    def restrict(self, w: Floats) -> Floats:
        return w if self._kept is None else w[self._kept]

    def expand(self, w: Floats) -> Floats:
        """A new array over all the features."""
        if self._kept is None:
            return w.copy()
        full = np.zeros(self._size)
        full[self._kept] = w
        return full

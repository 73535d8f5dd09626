"""The variables that a run in memory works in, which may be fewer or better conditioned than the user's."""

from dataclasses import replace

import numpy as np

from jaguar._base.typing import Floats, Integers
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball
from jaguar._problem.objective import Objective
from jaguar._problem.penalty import Penalty
from jaguar._problem.problem import side_by_side


class Variables:
    """`objective` and `region` leave out the empty columns if there are many, since the penalty alone sets
    their weights.

    For a softmax, the full columns are centred instead, which the other steps do by themselves.
    """

    def __init__(self, objective: Objective, region: Region) -> None:
        self.objective, self.region, self._size = objective, region, region.size
        self._kept: Integers | None = None
        self._centres: Floats | None = None
        self._rest: Floats | None = None  # the weights of the columns that are left out, unless they are 0
        matrix, quadratic = objective.data.matrix, objective.penalty.quadratic
        if objective.is_plain_softmax:
            if objective.has_intercept:
                matrix, self._centres = matrix.with_full_columns_centred(
                    not objective.penalty.is_smooth_on(region)
                )
                self.objective = replace(objective, data=replace(objective.data, matrix=matrix))
            return
        # On a simplex, or under linear constraints, an empty column's weight can make room for the others'.
        is_indifferent = region.shape is None or (isinstance(region.shape, L1Ball | L2Ball) and not quadratic)
        if not is_indifferent or (region.has_bounds and not region.lower.max() <= 0 <= region.upper.min()):
            return
        if (found := matrix.without_empty_columns()) is None:
            return
        if quadratic is not None:
            is_kept = quadratic.is_coupled(matrix.n_features)
            is_kept[found[1]] = True
            if (features := np.flatnonzero(is_kept)).size > found[1].size:
                found = matrix.take_columns(features), features
        count, coordinates = (
            objective.loss.predictors,
            np.append(found[1], np.arange(region.coupled, region.size)),
        )
        self._kept, self._size = side_by_side(coordinates, count), count * region.size
        self.objective, self.region = objective.on_features(*found), region.take(coordinates)
        if quadratic is not None:
            self._keep_quadratic(objective.penalty.repeated(count), region.repeated(count), found[1])

    def _keep_quadratic(self, penalty: Penalty, region: Region, features: Integers) -> None:
        """The weights that are left out go to their minimum, and add a constant to it."""
        quadratic, n, kept = penalty.quadratic, penalty.n_features, self._kept
        assert quadratic is not None
        assert kept is not None
        centre, diagonal, self._rest = quadratic.centre[:n], quadratic.diagonal[:n], quadratic.centre.copy()
        pulls, curvatures = diagonal * centre - quadratic.slopes[:n], diagonal + penalty.ridges
        with np.errstate(divide="ignore", invalid="ignore"):
            best = penalty.proximal(pulls, curvatures, region.take(np.arange(n)), 1.0)
        np.copyto(self._rest[:n], best, where=curvatures > 0)
        self._rest[kept] = quadratic.centre[kept]
        part = replace(self.objective.penalty, quadratic=quadratic.take(kept, features))
        constant = penalty(self._rest) - part.repeated(quadratic.predictors)(self._rest[kept])
        assert part.quadratic is not None
        part = replace(part, quadratic=replace(part.quadratic, value=part.quadratic.value + constant))
        self.objective = replace(self.objective, penalty=part)

    def restrict(self, w: Floats) -> Floats:
        return self._moved(w, 1.0) if self._kept is None else w[self._kept]

    def expand(self, w: Floats) -> Floats:
        """A new array over all the features."""
        if self._kept is None:
            return self._moved(w, -1.0).copy()
        full = np.zeros(self._size) if self._rest is None else self._rest.copy()
        full[self._kept] = w
        return full

    def _moved(self, w: Floats, sign: float) -> Floats:
        if self._centres is None:
            return w
        rows = w.reshape(self._size, -1).copy()
        rows[-1] += sign * self._centres @ rows[:-1]
        return rows.ravel()

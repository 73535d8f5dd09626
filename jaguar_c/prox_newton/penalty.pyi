from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.columns import Columns

_Floats = NDArray[np.float64]
_Parabola = tuple[float, float, float]

class Coupling(IntEnum):
    NONE = 0
    SUM = 1
    ABSOLUTE = 2
    SQUARES = 3

class Penalty:
    l1: float
    l2: float
    coupling: Coupling
    def __init__(
        self,
        n_features: int,
        l1: float,
        l2: float,
        weights: _Floats | None,
        lower: _Floats | None,
        upper: _Floats | None,
        coupling: Coupling,
    ) -> None: ...
    def along(
        self, start: _Floats, end: _Floats, support: NDArray[np.int64] | None = None
    ) -> tuple[_Parabola, _Parabola]: ...
    def extrapolate(
        self,
        columns: Columns,
        w: _Floats,
        previous: _Floats,
        factor: float,
        shift: _Floats,
        support: NDArray[np.int64] | None = None,
    ) -> _Floats: ...

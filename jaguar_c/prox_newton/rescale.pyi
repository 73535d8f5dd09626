import numpy as np
from numpy.typing import NDArray

from jaguar_c.prox_newton.penalty import Penalty

_Floats = NDArray[np.float64]

def rescale(
    penalty: Penalty,
    w: _Floats,
    support: NDArray[np.int64] | None,
    predictions: _Floats,
    slopes: _Floats,
    curvatures: _Floats,
    shift: _Floats,
    least_gain: float,
) -> float: ...

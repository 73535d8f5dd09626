import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

def differences(
    behind: _Floats,
    here: _Floats,
    ahead: _Floats,
    far_behind: _Floats | None,
    far_ahead: _Floats | None,
    weights: _Floats | None,
    tau: float,
    n_rows: int,
    slopes: _Floats,
    curvatures: _Floats,
) -> tuple[float, float, float, float, float, float]: ...
def balanced(
    wanted: _Floats, low: _Floats, high: _Floats, widths: _Floats, reach: float, adds_to_zero: bool
) -> _Floats | None: ...
def line_totals(slopes: _Floats, central: _Floats, predictions: _Floats) -> tuple[float, float, float]: ...
def inner(a: _Floats, b: _Floats) -> float: ...

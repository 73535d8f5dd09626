import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.rows import Rows

_Floats = NDArray[np.float64]
_Places = NDArray[np.int32]

class DualTable:
    cells: _Floats
    def __init__(self, rows: Rows, alpha: float, intercept_size: float) -> None: ...
    def ascend(
        self,
        w: _Floats,
        active: _Places,
        turns: _Places,
        block: int,
        copies: float,
        margin: float,
        stays: NDArray[np.uint8],
    ) -> tuple[float, float, float, int, int]: ...
    def survey(self, predictions: _Floats, margin: float) -> tuple[float, _Places]: ...
    def next_anchors(self, anchors: _Floats, reach: float) -> _Floats: ...
    def fit_parabolas(self, anchors: _Floats, slopes: _Floats, curvatures: _Floats) -> None: ...

def shuffled(count: int, seed: int, purpose: int) -> _Places: ...

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class RowModel:
    def __init__(self, n_rows: int, are_many: bool) -> None: ...
    def load(
        self, slopes: _Floats, curvatures: _Floats, shift: _Floats | None = None, may_pack: bool = False
    ) -> None: ...
    def read_shift(self, out: _Floats) -> float: ...

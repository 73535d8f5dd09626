from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class ActiveSet:
    def __init__(
        self,
        matrix: _Floats,
        jitter: _Floats,
        start: _Floats,
        lower: _Floats,
        upper: _Floats,
        poll: Callable[[], None],
    ) -> None: ...
    def solve(self, slopes: _Floats, ridge: _Floats, threshold: _Floats) -> _Floats: ...

from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

class _Products:
    def __init__(self, matrix: Any) -> None: ...
    def times(self, w: _Floats) -> _Floats: ...
    def transposed_times(self, values: _Floats) -> _Floats: ...
    def hessian_times(
        self, p: _Floats, weights: _Floats, ridge: _Floats, w: _Floats, out: _Floats
    ) -> float: ...

class ByRows(_Products): ...

class ByColumns(_Products):
    def moments(self, curvatures: _Floats, is_centred: bool) -> tuple[_Floats, _Floats, _Floats]: ...
    def sweep(
        self,
        order: NDArray[np.int64],
        p: _Floats,
        weights: _Floats,
        terms: _Floats,
        slopes: _Floats,
        w: _Floats,
        shifts: _Floats,
    ) -> None: ...

def solve_blocks(inverses: _Floats, terms: _Floats, r: _Floats, out: _Floats) -> None: ...
def add_scaled(out: _Floats, keep: float, amount: float, term: _Floats) -> None: ...

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.columns import Columns
from jaguar_c.prox_newton.penalty import Penalty
from jaguar_c.prox_newton.row_model import RowModel
from jaguar_c.prox_newton.working_set import WorkingSet

_Floats = NDArray[np.float64]

class Sweeper:
    memory: _Floats
    curvatures: _Floats
    is_active: NDArray[np.uint8]
    multiplier: float
    gain: float
    hidden_gain: float
    def __init__(self, columns: Columns, penalty: Penalty, rows: RowModel, has_intercept: bool) -> None: ...
    def measure(self, poll: Callable[[], None]) -> None: ...
    def sweep(
        self,
        working_set: WorkingSet,
        w: _Floats,
        seed: int,
        number: int,
        multiplier: float,
        rho: float,
        poll: Callable[[], None],
    ) -> float: ...

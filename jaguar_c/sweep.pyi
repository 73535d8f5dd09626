from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaguar_c.agenda import Agenda
from jaguar_c.columns import Columns
from jaguar_c.parabolas import Parabolas
from jaguar_c.terms import Terms

_Floats = NDArray[np.float64]

class Sweeper:
    memory: _Floats
    curvatures: _Floats
    restless: NDArray[np.uint8]
    multiplier: float
    gain: float
    doubt: float
    def __init__(self, columns: Columns, terms: Terms, rows: Parabolas, has_intercept: bool) -> None: ...
    def measure(self, poll: Callable[[], None]) -> None: ...
    def sweep(
        self,
        agenda: Agenda,
        w: _Floats,
        seed: int,
        number: int,
        multiplier: float,
        stiffness: float,
        poll: Callable[[], None],
    ) -> float: ...

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.columns import Columns

_Floats = NDArray[np.float64]

def gram(
    columns: Columns, features: NDArray[np.int64], curvatures: _Floats, centre: bool, poll: Callable[[], None]
) -> tuple[_Floats, _Floats]: ...

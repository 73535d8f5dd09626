"""Type aliases that the whole package shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

# What a checkpoint can hold: arrays, JSON's scalars (with inf and NaN), and lists and dicts of those.
State: TypeAlias = dict[str, Any]
# Long work calls this now and then. It raises to end the round, which then leaves no trace.
Poll: TypeAlias = Callable[[], None]

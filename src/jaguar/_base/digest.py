"""Tells arrays apart without keeping them."""

import hashlib
from typing import Any

import numpy as np


def digest(*arrays: np.ndarray[Any, Any] | None) -> str:
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(b"none" if array is None else np.ascontiguousarray(array).data)
    return hasher.hexdigest()

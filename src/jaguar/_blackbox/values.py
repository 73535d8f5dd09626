"""Checks what a user's function returns."""

from typing import Any

import numpy as np

from jaguar._base.typing import Floats


class SumOfSquares(float):
    """The value of a least-squares problem, which carries its residuals wherever a value goes."""

    residuals: Floats


def sum_of_squares(residuals: Floats) -> SumOfSquares:
    with np.errstate(all="ignore"):
        value = SumOfSquares(np.square(residuals).sum())
    value.residuals = residuals
    return value


def packed(value: float) -> float | Floats:
    """A value as a checkpoint or a pickle holds it."""
    return value.residuals if isinstance(value, SumOfSquares) else value


def unpacked(stored: float | Floats) -> float:
    return sum_of_squares(stored) if isinstance(stored, np.ndarray) else stored


def as_residuals(returned: Any) -> float:
    """The sum of squares of an array of any shape. A lone NaN or infinity stands for a failed call."""
    try:
        residuals = _as_numbers(returned).ravel()
    except (TypeError, ValueError):
        raise TypeError(
            f"the function must return an array of real residuals, but returned {returned!r}"
        ) from None
    if not residuals.size:
        raise ValueError("the function must return at least one residual, but returned none")
    return sum_of_squares(residuals)


def as_residual_rows(returned: Any, count: int) -> list[float]:
    rows = list(returned) if np.iterable(returned) else [returned]
    if len(rows) != count:
        raise ValueError(
            f"there must be a row of residuals for each of {count} points, but there are {len(rows)}"
        )
    return [as_residuals(row) for row in rows]


def as_value(returned: Any) -> float:
    if isinstance(returned, float):
        return float(returned)
    values = _as_numbers(returned)
    if values.size != 1:
        raise ValueError(f"the function must return one number, but returned {values.size} of them")
    return float(values.item())


def as_values(returned: Any, count: int) -> list[float]:
    if isinstance(returned, list | tuple):
        values = [as_value(value) for value in returned]
    else:
        values = _as_numbers(returned).ravel().tolist()
    if len(values) != count:
        raise ValueError(f"there must be one value for each of {count} points, but there are {len(values)}")
    return values


def _as_numbers(returned: Any) -> np.ndarray[Any, np.dtype[np.float64]]:
    try:
        array = np.asarray(returned)
    except ValueError:
        raise ValueError("the function must return one number, but returned several things") from None
    is_number = array.dtype.kind in "biuf" or (
        array.dtype == object and all(hasattr(entry, "__float__") for entry in array.flat)
    )
    if not is_number:
        raise TypeError(f"the function must return a real number, but returned {returned!r}")
    numbers = array.astype(np.float64)
    return np.where(returned.mask, np.nan, numbers) if isinstance(returned, np.ma.MaskedArray) else numbers

"""Checks of arguments, with errors that name the argument."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaguar._base.typing import Floats


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high) if `strict`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    inside = low < result < high if strict else low <= result <= high
    if not (inside and math.isfinite(result)):
        limits = []
        if low > -math.inf:
            limits.append(f"{'above' if strict else 'at least'} {low:g}")
        if high < math.inf:
            limits.append(f"{'below' if strict else 'at most'} {high:g}")
        raise ValueError(f"{name} must be {' and '.join(['finite', *limits])}, not {result:g}")
    return result


def positive(name: str, value: object) -> float:
    return number(name, value, 0, strict=True)


def integer(name: str, value: object, low: int = 0) -> int:
    """`value` as an int of at least `low`. A whole float, such as 1e6, counts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not float(value).is_integer() or value < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}")
    return int(value if isinstance(value, numbers.Integral) else float(value))


def choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def none_missing(name: str, value: Any) -> None:
    """Refuses the gaps that a conversion to floats would make numbers, such as NaT and Arrow's nulls."""
    if has_nulls(value) or _has_gaps(value):
        raise ValueError(f"{name} contains NaN or other missing values (None, null, NaT or masked entries)")


def has_nulls(value: Any) -> bool:
    """Whether an array or a table marks some entry as missing, beside its values."""
    kind = type(value)
    if hasattr(kind, "null_count"):  # a number in Arrow, and a method in polars
        return bool(np.asarray(value.null_count() if callable(value.null_count) else value.null_count).any())
    if hasattr(kind, "column_names"):
        return any(map(has_nulls, value.columns))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _has_gaps(value: Any) -> bool:
    if hasattr(type(value), "null_count") or hasattr(type(value), "column_names"):
        return False
    types = (
        value.dtypes
        if hasattr(type(value), "columns") and hasattr(type(value), "dtypes")
        else [getattr(value, "dtype", None)]
    )
    if all(isinstance(each, np.dtype) and each.kind not in "mMO" for each in types):
        return False
    if hasattr(type(value), "isna"):
        return bool(np.asarray(value.isna()).any())
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return False  # The conversion will report that.
    try:
        return array.dtype.kind in "mMO" and bool((array != array).any())
    except TypeError:  # pandas' NA is neither equal to itself nor unequal
        return True
    except ValueError:
        return False


def finite_array(name: str, value: object) -> Floats:
    """A float64 copy of `value`."""
    none_missing(name, value)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise ValueError("complex numbers are not supported")
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains {'NaN' if np.isnan(array).any() else 'infinity'}")
    return array


def vector(name: str, value: object, size: int | None = None) -> Floats:
    """A float64 copy of `value`, with one axis and finite entries: `size` of them, or at least one."""
    array = np.atleast_1d(finite_array(name, value))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a vector with at least one entry, not of shape {array.shape}")
    if size is not None and array.size != size:
        raise ValueError(f"{name} has length {array.size}, but must have length {size}")
    return array


def weights(name: str, value: object, size: int) -> Floats:
    """`size` weights, none negative. One number stands for all."""
    array = (
        np.full(size, finite_array(name, value))
        if np.ndim(np.asarray(value)) == 0
        else vector(name, value, size)
    )
    if (array < 0).any():
        raise ValueError(f"{name} contains negative weights")
    return array


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)

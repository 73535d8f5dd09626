"""Checks of scalar arguments, with errors that name the argument."""

import math
import numbers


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
    return math.trunc(value)

"""What a fit reads from the columns of a table: their types, and the arguments that name them."""

import numbers
import re
import sys
from collections.abc import Mapping
from typing import Any

from jaguar._constraints.sets import Box
from jaguar._problem.input import column_names

# The types of pandas, polars and Arrow that hold levels and not quantities, by their names.
_LEVELS = re.compile(r"categor|enum|dictionary|(large_)?str(?!uct)", re.IGNORECASE)


def check_numeric_columns(X: Any) -> None:
    """Refuses to train on categories or text, which NumPy would read as numbers if they look like some."""
    if (names := column_names(X)) is None:
        return
    types = X.schema.types if hasattr(type(X), "column_names") else getattr(X, "dtypes", ())
    for at, kind in enumerate(types):
        if getattr(kind, "kind", "O") in "fiub":
            continue
        is_text = str(kind) == "object" and _is_pandas(X, "DataFrame") and str in map(type, X.iloc[:, at])
        if is_text or _LEVELS.match(str(kind)):
            raise ValueError(
                f"the column {names[at]!r} of X holds categories or text, and a fit takes numbers; give each "
                "level a column, as pandas.get_dummies does, or convert the column if it is a quantity"
            )


def by_position(names: list[str] | None, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, where those that give features by name now follow the order of `names`."""

    def ordered(name: str, given: Any, default: Any) -> Any:
        if (entries := _by_name(name, given, names)) is None or names is None:
            return given
        return [entries.get(column, default) for column in names]

    def limits(name: str, given: Any) -> Any:
        """Of a Box, or in a list of constraints."""
        if isinstance(given, Box):
            return Box(ordered(name, given.lower, None), ordered(name, given.upper, None))
        if type(given) in (list, tuple) and any(isinstance(part, Box) for part in given):
            return [limits(name, part) for part in given]
        return given

    result = dict(arguments)
    if (weights := result.get("penalty_weight")) is not None:
        result["penalty_weight"] = ordered("penalty_weight", weights, 1.0)
    if (constraint := result.get("constraint")) is not None:
        result["constraint"] = limits("constraint", constraint)
    if (bounds := result.get("bounds")) is not None:
        is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
        if is_pair and any(_by_name("bounds", side, names) is not None for side in bounds):
            bounds = Box(*(ordered("bounds", side, None) for side in bounds))
        result["bounds"] = limits("bounds", ordered("bounds", bounds, (None, None)))
    return result


def _by_name(name: str, given: Any, names: list[str] | None) -> dict[str, Any] | None:
    """The entries of a dict or a Series, or None if they go by position."""
    if _is_pandas(given, "Series") and names is not None:
        # A Series that is only numbered names nothing, unless the columns are numbered too.
        if all(isinstance(key, numbers.Integral) for key in given.index) and not all(map(str.isdigit, names)):
            return None
        if list(given.index) == list(range(len(given))) and not {*map(str, given.index)} <= {*names}:
            return None
    elif not isinstance(given, Mapping):
        return None
    if names is None:
        raise ValueError(f"{name} gives features by name, which needs a table with named columns as X")
    if [str(key) for key, _ in given.items()] == names and len({*names}) < len(names):
        return None
    entries, known = {}, set(names)
    for key, value in given.items():
        if str(key) not in known:
            raise ValueError(f"{name} names {key!r}, which is not a column of X")
        if str(key) in entries:
            raise ValueError(f"{name} names {key!r} twice")
        entries[str(key)] = value
    return entries


def _is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))

"""Resolves the arguments that name a table's columns, or its levels, into positions of weights."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaguar._base import checks
from jaguar._base.typing import Integers
from jaguar._constraints.linear import Monotone
from jaguar._constraints.sets import Box
from jaguar._tables.frames import is_pandas
from jaguar._tables.schema import Schema

ByFeature: TypeAlias = ArrayLike | Mapping[str, float]


def by_position(schema: Schema, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, where those that give features by name now follow the order of the weights."""

    def ordered(name: str, given: Any, default: Any) -> Any:
        if (entries := _by_name(name, given, schema)) is None:
            return given
        values: dict[int, Any] = {}
        for key in sorted(entries, key=lambda key: key not in schema.spans):  # a level overrules its column
            values |= dict.fromkeys(_positions(name, key, schema), entries[key])
        return [values.get(at, default) for at in range(schema.width)]

    def limits(name: str, given: Any) -> Any:
        """Of a Box or a Monotone, or in a list of constraints."""
        if isinstance(given, Box):
            return Box(ordered(name, given.lower, None), ordered(name, given.upper, None))
        if isinstance(given, Monotone) and isinstance(given.indices, str) and schema.names is not None:
            return replace(given, indices=_ordered_levels("Monotone", given.indices, schema))
        if type(given) in (list, tuple) and any(isinstance(part, Box | Monotone) for part in given):
            return [limits(name, part) for part in given]
        return given

    result = dict(arguments)
    if (weights := result.get("penalty_weight")) is not None:
        result["penalty_weight"] = ordered("penalty_weight", weights, 1.0)
    if (constraint := result.get("constraint")) is not None:
        result["constraint"] = limits("constraint", constraint)
    if (bounds := result.get("bounds")) is not None:
        is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
        if is_pair and any(_by_name("bounds", side, schema) is not None for side in bounds):
            bounds = Box(*(ordered("bounds", side, None) for side in bounds))
        result["bounds"] = limits("bounds", ordered("bounds", bounds, (None, None)))
    return result


def check_smooth(smooth: Any) -> dict[str | range, float]:
    """What can be checked of `smooth` without the rows."""
    if smooth is None:
        return {}
    if not (isinstance(smooth, Mapping) or is_pandas(smooth, "Series")):
        raise TypeError(f"smooth must be a dict such as {{'age': 0.5}} or {{range(10): 0.5}}, not {smooth!r}")
    return {
        key if isinstance(key, range) else str(key): checks.number(f"smooth[{key!r}]", strength, 0)
        for key, strength in smooth.items()
    }


def smooth_positions(smooth: Any, schema: Schema, width: int) -> tuple[tuple[Integers, float], ...]:
    """Each run of weights with its strength, but for those that add nothing to the objective."""
    runs = []
    for key, strength in check_smooth(smooth).items():
        if isinstance(key, range):
            if not key[2:] or not (0 <= key[0] < width and 0 <= key[-1] < width):
                raise ValueError(
                    f"smooth has {key!r}, but needs at least 3 of the positions 0 to {width - 1}"
                )
        elif schema.names is None:
            raise ValueError(
                f"smooth names {key!r}, but X has no named columns; give positions, as in range(10)"
            )
        positions = key if isinstance(key, range) else _ordered_levels("smooth", key, schema)
        if strength and len(positions) > 2:
            runs.append((np.array(positions, np.int64), strength))
    return tuple(runs)


def ordered_columns(smooth: Any, constraint: Any) -> set[str]:
    """Those whose levels are tied to their neighbours, and so have a weight even if no row has them."""
    parts = constraint if type(constraint) in (list, tuple) else [constraint]
    names = [*check_smooth(smooth), *(part.indices for part in parts if isinstance(part, Monotone))]
    return {name for name in names if isinstance(name, str)}


def _ordered_levels(argument: str, name: str, schema: Schema) -> range:
    if name not in schema.spans:
        raise ValueError(f"{argument} names {name!r}, which is not a column of X")
    if name not in schema.levels:
        raise ValueError(
            f"{argument} names {name!r}, a column of numbers, which has one weight. Make it categorical to "
            "give each value a weight" + ", or set the weight's sign with bounds" * (argument == "Monotone")
        )
    return schema.in_order(name)


def _positions(argument: str, key: str, schema: Schema) -> Any:
    """Of a column, or of one level."""
    names = schema.coef_names or []
    if key in schema.spans and len(schema.spans) == len(schema.names or ()):
        return schema.spans[key]
    if not (found := [at for at, name in enumerate(names) if name == key]):
        levels = " or a level of one" * bool(schema.levels)
        raise ValueError(f"{argument} names {key!r}, which is not a column of X{levels}")
    return found


def _by_name(name: str, given: Any, schema: Schema) -> dict[str, Any] | None:
    """The entries of a dict or a Series, or None if they go by position."""
    names = schema.names
    if is_pandas(given, "Series") and names is not None:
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
    entries = {}
    for key, value in given.items():
        if str(key) in entries:
            raise ValueError(f"{name} names {key!r} twice")
        entries[str(key)] = value
    return entries

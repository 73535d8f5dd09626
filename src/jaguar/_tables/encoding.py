"""Finds a table's levels, and turns its rows into a design matrix."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaguar._base.typing import Integers
from jaguar._base.warn import warn_caller
from jaguar._tables.frames import Factor, columns_of, factor_of, is_pandas, numbers_of, values_of
from jaguar._tables.schema import Level, Schema, level_key, level_name

_SHOWN, _MANY_LEVELS, _FEW_ROWS = 5, 50, 32
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


class Coded(NamedTuple):
    """A design matrix. Row i has a 1 in each column `codes[i]`, and `numbers[i]` in the `number_columns`."""

    codes: NDArray[np.unsignedinteger[Any]]  # An unseen level has the code `width`, and no column.
    numbers: Any  # an array by columns, or a CSC matrix
    number_columns: Integers
    width: int


def learn(
    X: Any, names: list[str], categorical: list[int], complete: Collection[str] = ()
) -> tuple[Schema, Coded]:
    """The schema and the matrix of a training table. The columns `complete` keep levels that no row has."""
    check_distinct(names)
    columns = columns_of(X)
    factors = {names[at]: _narrow(factor_of(columns[at])) for at in categorical}
    schema = Schema(names, {name: levels_of(factor, name in complete) for name, factor in factors.items()})
    for name, levels in schema.levels.items():
        _warn_of_strays(name, levels)
    return schema, _matrix(schema, columns, factors)[0]


def check_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"X has more than one column named {repeated[0]!r}")


def encode(X: Any, schema: Schema) -> Coded:
    """X has the schema's columns, in its order. Warns once of any levels that the schema lacks."""
    matrix, unseen = _matrix(schema, columns_of(X), {})
    if unseen:
        shown = ", ".join(map(repr, unseen[:_SHOWN]))
        shown += f" and {len(unseen) - _SHOWN:,} more" if unseen[_SHOWN:] else ""
        warn_caller(f"X has levels that were unseen in training, which add nothing to a prediction: {shown}")
    return matrix


def levels_of(factor: Factor, is_complete: bool = False) -> list[Level]:
    """Those that occur: in the user's order, or else as numbers if all are some, or else as text."""
    is_used = _occurring(factor)
    if is_complete and (factor.is_ordered or factor.is_declared):
        is_used[:-1] = True
    found = {level_key(level): level for level, used in zip(factor.values, is_used, strict=True) if used}
    levels = [level for level in found.values() if level is not None]
    if not factor.is_ordered:
        levels = _sorted(levels)
    return [*levels, None] if None in found or not levels else [*levels]


def merged_levels(known: list[Level], factor: Factor) -> list[Level]:
    """New levels take their place in the column's order if `known` follows that, and otherwise come last."""
    keys, found = [*map(level_key, known)], levels_of(factor)
    old, seen = [level for level in known if level is not None], set(keys)
    new = [_typed_like(old, level) for level in found if level is not None and level_key(level) not in seen]
    ranks = {level_key(level): rank for rank, level in enumerate(factor.values)}
    if factor.is_ordered and seen <= ranks.keys():
        levels = sorted(old + new, key=lambda level: ranks[level_key(level)])
    else:
        levels = _sorted(old + new)
    if [level for level in levels if level_key(level) in seen] != old:
        levels = old + new
    return [*levels, *[None] * (None in known or None in found)]


def _typed_like(known: list[Any], level: Any) -> Any:
    """A column's levels keep one type where they can, though another reader gave the new ones."""
    key = str(level_key(level))
    with suppress(ValueError, IndexError):
        if level_key(typed := key == "True" if isinstance(known[0], bool) else type(known[0])(key)) == key:
            return typed
    return level


def _sorted(levels: list[Any]) -> list[Any]:
    levels = sorted(levels, key=str)
    try:
        return levels if any(math.isnan(float(level)) for level in levels) else sorted(levels, key=float)
    except (ValueError, OverflowError):
        return levels


def _warn_of_strays(name: str, levels: list[Level]) -> None:
    """A reader makes a column of numbers text if one cell is a word."""
    if len(levels) < _MANY_LEVELS:
        return
    words = (level for level in levels if isinstance(level, str) and not _NUMBER.fullmatch(level))
    if 0 < len(strays := list(itertools.islice(words, _SHOWN))) < _SHOWN:
        warn_caller(
            f"the column {name!r} of X holds numbers but for {', '.join(map(repr, strays))}, and each of its "
            f"{len(levels):,} values is taken as a level; convert the column if it is a quantity"
        )


def _narrow(factor: Factor) -> Factor:
    return factor._replace(codes=factor.codes.astype(np.min_scalar_type(-len(factor.values)), copy=False))


def _occurring(factor: Factor) -> Any:
    is_used = np.zeros(len(factor.values), bool)
    is_used[factor.codes] = True
    return is_used


def _matrix(schema: Schema, columns: list[Any], factors: dict[str, Factor]) -> tuple[Coded, list[str]]:
    """Also the names of the levels that the schema lacks."""
    named, width = dict(zip(schema.names or (), columns, strict=True)), schema.width
    rows = len(columns[0])
    unseen: list[str] = []
    codes = np.empty((rows, len(schema.levels)), np.uint16 if width < 1 << 16 else np.uint32)
    for at, (name, positions) in enumerate(schema.positions.items()):
        column = named.pop(name)
        if name not in factors and rows <= max(len(positions), _FEW_ROWS):  # so skip the column's own levels
            keys = [*map(level_key, values_of(column))]
            codes[:, at] = [positions.get(key, width) for key in keys]
            unseen += (level_name(name, key) for key in dict.fromkeys(keys) if key not in positions)
            continue
        factor = factors.get(name) or factor_of(column)
        keys = [*map(level_key, factor.values)]
        places = np.array([positions.get(key, width) for key in keys], codes.dtype)
        codes[:, at] = own = places[factor.codes]
        if own.max(initial=0) == width:
            lacking = (keys[place] for place in np.flatnonzero(_occurring(factor) & (places == width)))
            unseen += (level_name(name, key) for key in lacking)
    return Coded(codes, _numbers(named, rows), schema.number_columns, width), unseen


def _numbers(columns: dict[str, Any], rows: int) -> Any:
    if any(is_pandas(getattr(column, "dtype", None), "SparseDtype") for column in columns.values()):
        parts = [sparse.csc_matrix(numbers_of(*pair)[:, np.newaxis]) for pair in columns.items()]
        return sparse.hstack(parts, "csc")
    numbers = np.empty((rows, len(columns)), order="F")
    for at, pair in enumerate(columns.items()):
        numbers[:, at] = numbers_of(*pair)
    return numbers

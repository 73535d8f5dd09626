"""Which weight belongs to which column of a table, and to which level."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from jaguar._base.typing import Integers, State

# None is the level of missing values, and comes last.
Level: TypeAlias = str | int | float | None


def level_key(level: Level) -> str | None:
    """Levels are matched by their text, so 7, 7.0 and "7" are one level whatever a reader made of them."""
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    return None if level is None else str(level)


def level_name(column: str, key: str | None) -> str:
    return f"{column}={'(missing)' if key is None else key}"


@dataclass(frozen=True, eq=False)
class Schema:
    """The weights follow the columns: one for a number, and one for each level of a category.

    A matrix, or a table of numbers whose columns are only numbered, has no `names`.
    """

    names: list[str] | None = None
    levels: Mapping[str, list[Level]] = field(default_factory=dict)  # of the categorical columns

    def fields(self) -> State:
        """What a `LinearModel` keeps."""
        return {"feature_names": self.names, "_levels": dict(self.levels)}

    @cached_property
    def spans(self) -> dict[str, range]:
        """The positions of each column's weights."""
        return dict(
            zip(self.names or (), itertools.starmap(range, itertools.pairwise(self._starts)), strict=True)
        )

    @property
    def width(self) -> int:
        return self._starts[-1]

    @cached_property
    def positions(self) -> dict[str, dict[str | None, int]]:
        """For each categorical column, the position of each level's weight, by its `level_key`."""
        return {
            name: dict(zip(map(level_key, levels), self.spans[name], strict=True))
            for name, levels in self.levels.items()
        }

    @cached_property
    def number_columns(self) -> Integers:
        return np.array(
            [span.start for name, span in self.spans.items() if name not in self.levels], np.int64
        )

    @cached_property
    def coef_names(self) -> list[str] | None:
        if self.names is None or not self.levels:
            return self.names
        levels = {name: [level_name(name, key) for key in keys] for name, keys in self.positions.items()}
        return [each for name in self.names for each in levels.get(name, [name])]

    def in_order(self, name: str) -> range:
        """The positions of a column's levels. That of missing values has no place in an order."""
        return self.spans[name][: -1 if self.levels[name][-1] is None else None]

    def positions_in(self, other: "Schema") -> Integers:
        """Where `other`, which has the same columns, has each of these weights; or -1."""
        found: list[int] = []
        for name in self.names or ():
            if (name in self.levels) != (name in other.levels):
                raise ValueError(f"the column {name!r} holds categories in only one of X and the model")
            if name in self.levels:
                found += (other.positions[name].get(key, -1) for key in self.positions[name])
            else:
                found += other.spans[name]
        return np.array(found, np.int64)

    @cached_property
    def _starts(self) -> list[int]:
        sizes = (len(self.levels[name]) if name in self.levels else 1 for name in self.names or ())
        return list(itertools.accumulate(sizes, initial=0))


def check_stored(names: Any, levels: Any, width: int) -> None:
    """Raises ValueError unless a file's names and levels describe `width` weights."""
    if not isinstance(levels, dict) or not levels.keys() <= set(names or ()):
        raise ValueError("its levels do not fit its feature names")
    for each in levels.values():
        is_plain = isinstance(each, list) and all(isinstance(level, Level) for level in each)
        if not is_plain or not each or None in each[:-1] or len({*map(level_key, each)}) < len(each):
            raise ValueError("its levels are no list of distinct values")
    if levels and len({*names}) < len(names):
        raise ValueError("its feature names repeat")
    if names is not None and Schema(names, levels).width != width:
        raise ValueError("its weights do not fit its feature names")

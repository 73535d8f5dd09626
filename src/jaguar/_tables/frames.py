"""Reads the columns of a table. pandas and Arrow hand over their codes, and narwhals reads the rest."""

import numbers
import re
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats
from jaguar._tables.schema import Level

# The types of pandas, polars and Arrow that hold levels and not quantities, by their names.
_LEVELS = re.compile(r"categor|enum|dictionary|(large_)?str(?!uct)", re.IGNORECASE)


class Factor(NamedTuple):
    """A column as places in a list of values, which may repeat or not occur. The last value is None."""

    codes: NDArray[np.integer[Any]]  # -1 stands for the last, as in NumPy
    values: list[Level]
    is_ordered: bool = False  # whether the user chose the order of `values`
    is_declared: bool = False  # whether, even if not, they are this column's own list of categories


def is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def categorical_columns(X: Any) -> list[int]:
    """The places of a table's columns of categories or text."""
    types = X.schema.types if hasattr(type(X), "column_names") else getattr(X, "dtypes", ())
    return [
        at
        for at, kind in enumerate(types)
        if getattr(kind, "kind", "O") not in "fiub"
        and (_LEVELS.match(str(kind)) or (str(kind) == "object" and _holds_text(X, at)))
    ]


def _holds_text(X: Any, at: int) -> bool:
    return is_pandas(X, "DataFrame") and any(isinstance(value, str) for value in X.iloc[:, at].to_numpy())


def columns_of(X: Any) -> list[Any]:
    """Each is a series of pandas or of narwhals, or an array of Arrow or of NumPy."""
    if isinstance(X, np.ndarray):
        return list(X.T)
    if is_pandas(X, "DataFrame"):
        return [series for _, series in X.items()]
    if hasattr(type(X), "column_names"):
        return list(X.columns)
    import narwhals.stable.v1 as nw

    table = nw.from_native(X, eager_only=True)
    return [table.get_column(name) for name in table.columns]


def factor_of(column: Any) -> Factor:
    if isinstance(column, np.ndarray):
        places: dict[Level, int] = {}
        codes = [places.setdefault(_plain(value), len(places)) for value in column]
        return Factor(np.array(codes, np.intp), [*places, None])
    if is_pandas(column, "Series"):
        return _pandas_factor(column)
    if _is_arrow(column):
        return _arrow_factor(column)
    native = column.to_native()
    if str(native.dtype).startswith("Enum"):
        codes = native.to_physical().cast(int).fill_null(-1).to_numpy()
        return Factor(np.asarray(codes), [*native.dtype.categories, None], is_ordered=True)
    return _narwhals_factor(column)


def values_of(column: Any) -> list[Level]:
    """Each row's level."""
    if hasattr(type(column), "to_list"):
        return [*map(_plain, column.to_list())]
    return [*map(_plain, column.to_pylist() if _is_arrow(column) else column)]


def _pandas_factor(series: Any) -> Factor:
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _arrow_factor(sys.modules["pyarrow"].array(series))
    if str(series.dtype) != "category":
        codes, values = series.factorize()
        return Factor(codes, _levels(values))
    array = series.array
    # pandas sorts the categories that it finds itself, so any other order is the user's.
    is_ordered = bool(array.ordered or not array.categories.is_monotonic_increasing)
    is_ordered |= is_pandas(array.categories, "IntervalIndex")
    return Factor(array.codes, _levels(array.categories), is_ordered, is_declared=True)


def _arrow_factor(column: Any) -> Factor:
    if not hasattr(column.type, "index_type"):
        column = column.dictionary_encode()
    is_ordered = column.type.ordered
    if hasattr(column, "chunks"):
        column = column.combine_chunks()  # which gives the chunks one dictionary
    codes = column.indices.cast("int32").fill_null(-1) if column.null_count else column.indices
    return Factor(codes.to_numpy(), _levels(column.dictionary.to_pylist()), is_ordered)


def _narwhals_factor(series: Any) -> Factor:
    import narwhals.stable.v1 as nw

    values = series.drop_nulls().unique()
    if not len(values):
        return Factor(np.full(len(series), -1), [None])
    codes = series.replace_strict(values.to_list(), list(range(len(values))), return_dtype=nw.Int32)
    return Factor(codes.fill_null(-1).to_numpy(), _levels(values.to_list()))


def _levels(values: Any) -> list[Level]:
    return [*map(_plain, values.tolist() if hasattr(values, "tolist") else values), None]


def _plain(value: Any) -> Level:
    """As a file can hold it. What is neither a number nor text, such as a date, becomes its text."""
    if type(value) is str:
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return None if value != value else float(value)
    return None if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def numbers_of(name: str, column: Any, takes_times: bool = False) -> Floats:
    """Raises a ValueError that names the column, unless all its values are finite numbers."""
    try:
        if is_pandas(column, "Series") and not _is_plain(column.dtype):
            array = column.to_numpy(object, na_value=np.nan) if column.hasnans else column.to_numpy()
        else:
            array = (
                np.asarray(column)
                if isinstance(column, np.ndarray) or _is_arrow(column)
                else column.to_numpy()
            )
        if array.dtype.kind in "mM" and takes_times:
            array = np.where(np.isnat(array), np.nan, array.astype(np.float64))
        if array.dtype.kind in "mMc":  # Each library counts time in units of its own.
            raise TypeError(f"its type is {array.dtype}; convert it to numbers or to categories")
        values: Floats = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the column {name!r} of X must hold numbers: {error}") from None
    if not (is_finite := np.isfinite(values)).all():
        row = int(is_finite.argmin())
        found = "NaN or a missing value" if np.isnan(values[row]) else "infinity"
        raise ValueError(f"X contains {found} in the column {name!r}, first in row {row} (counting from 0)")
    return values


def _is_arrow(column: Any) -> bool:
    return hasattr(type(column), "dictionary_encode")


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind != "O"

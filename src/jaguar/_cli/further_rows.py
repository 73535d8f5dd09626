"""Labelled rows for a model that exists, read as its own were: for an update, or for its standard errors."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from jaguar._cli.arguments import ReaderFlags
from jaguar._cli.inputs import Block, RowNumbers, read_groups, read_offset, read_weights, table_or_text
from jaguar._cli.labels import as_read, listed
from jaguar._cli.tables import TableFlags, read_for_model
from jaguar._libsvm.lazy import open_libsvm
from jaguar._models.model import LinearModel
from jaguar._models.specification import Given


class FurtherRows(NamedTuple):
    given: Given
    offset: RowNumbers | None
    groups: RowNumbers | None

    def blocks(self, model: LinearModel) -> Iterable[Block]:
        X, y = self.given[:2]
        if y is None:
            return X.blocks(model.zero_based)  # type: ignore[no-any-return]
        return [
            (X, y if model.classes is None else as_read(model.classes)[np.searchsorted(model.classes, y)])
        ]


def read_further_rows(
    model: LinearModel,
    data: str,
    flags: tuple[ReaderFlags, TableFlags],
    stack: ExitStack,
    *,
    weights: str | None,
    offset: str | None,
    groups: str | None = None,
    **storage: Any,
) -> FurtherRows:
    """A table's target, weights and offset are by default in the columns that the model was trained with."""
    (reader, tables), settings, table = flags, model.settings, None
    source, is_table = table_or_text(model, data, tables, stack)
    if is_table:
        if not (tables.target or settings.get("target")):
            raise ValueError("the model does not know which column it predicts, so name it with --target")
        weights, offset = weights or settings.get("weights_column"), offset or settings.get("offset_column")
        X, y, table, _ = read_for_model(model, source, tables, [weights, offset, groups], needs_target=True)
        y = y if model.classes is None else _as_classes(y, model.classes, table.name)
    else:
        if reader.zero_based not in (None, model.zero_based):
            raise ValueError(
                f"the model's features are numbered from {int(not model.zero_based)}, and so must these be"
            )
        files = open_libsvm(source, **storage, **reader.keywords(None, model.zero_based, model.multilabel))
        X, y = files.with_targets(model._loss.targets), None
    if model.has_offset and offset is None:
        raise ValueError("the model was trained with an offset, so give these rows' own with --offset")
    factors, shifts = read_weights(weights, table), read_offset(offset, table)
    given = Given(X, y, factors and factors.values, shifts and shifts.values)
    return FurtherRows(given, shifts, read_groups(groups, table, "--clusters"))


def _as_classes(labels: Any, classes: Any, name: str) -> Any:
    """In the type that the model has them, which for one from Python may not be the reader's."""
    places = {label: at for at, label in enumerate(as_read(classes).tolist())}
    found, codes = np.unique(labels, return_inverse=True)
    if unknown := [label for label in found.tolist() if label not in places]:
        raise ValueError(f"{name} has the labels {listed(unknown)}, and the model has only {listed(places)}")
    return classes[[places[label] for label in found.tolist()]][codes]

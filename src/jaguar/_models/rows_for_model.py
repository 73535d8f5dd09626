"""Reads further rows as a model read its own: the same loss, classes, columns and index base."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base.typing import Integers
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._models.fitted import Fitted
from jaguar._models.specification import Specification
from jaguar._models.training import Training
from jaguar._problem.design import training_design, widened
from jaguar._problem.input import check_feature_names, check_matrix, feature_names
from jaguar._problem.loss import FUNCTION
from jaguar._problem.losses import stored_loss
from jaguar._problem.ordinal import Ordinal
from jaguar._tables.schema import Schema


def specification_of(model: Fitted, schema: Schema) -> Specification:
    """With no penalty and no constraint yet."""
    loss = model._loss if model._loss.name == FUNCTION else stored_loss(model.settings)
    if loss.name == FUNCTION and loss.function is None:
        raise ValueError(
            "this needs the loss function, which neither a model's file nor its pickle holds; "
            "load the model with LinearModel.load(path, loss=...)"
        )
    order = None
    if isinstance(loss, Ordinal) and model.classes is not None:
        order = model.classes[np.argsort(loss.ranks)].tolist()
    return Specification(
        loss=loss,
        task="regression" if model.classes is None else "classification",
        alpha=0.0,
        fit_intercept=model.settings["fit_intercept"],
        schema=schema,
        classes=model.classes,
        label_order=order,
        has_reference_levels=True,
    )


def check_rows_fit(model: Fitted, training: Training, width: int) -> None:
    if (found := training.region.coupled) != width:
        raise ValueError(f"X has {found} features, but the model has {model.n_features}")
    if (training.task.label_form is None) == model.multilabel:
        raise ValueError(
            f"the model takes {'several labels' if model.multilabel else 'one label'} for each row"
        )
    if model.has_offset and not training.problem.data.has_offset:
        raise ValueError("the model was trained with an offset, so give the rows' own; offset=0 means none")


def padded(model: Fitted, X: Any, may_grow: bool) -> tuple[Any, int]:
    """X with at least the model's features, since LIBSVM rows do not state their width; and its width."""
    if isinstance(X, LibsvmFiles):
        X = X.with_targets(model._loss.targets) if model._loss.targets > 1 else X
        layout = X.layout(model.zero_based)
        layout = replace(layout, features=max(layout.features * may_grow, model.n_features))
        return X.laid_out(layout), layout.features
    if sparse.issparse(X) and X.shape[1] < model.n_features:
        rows = check_matrix(X).tocsr()
        X = sparse.csr_matrix((rows.data, rows.indices, rows.indptr), (X.shape[0], model.n_features))
    shape = X.shape if hasattr(X, "shape") else np.shape(X)
    if len(shape) != 2 or model._levels or feature_names(X) is not None:  # which the schema checks
        return X, model.n_features
    if shape[1] < model.n_features or (shape[1] > model.n_features and not may_grow):
        raise ValueError(f"X has {shape[1]} features, but the model has {model.n_features}")
    return X, shape[1]


def grown(model: Fitted, X: Any, width: int) -> tuple[Schema, Integers, int]:
    """The schema with the new columns and levels of X, the places of the model's features, and its width."""
    old, names = model._schema, feature_names(X)
    if old.names is None or width > model.n_features:
        return Schema(None), np.arange(model.n_features), width if names is None else len(names)
    schema = old
    if names is not None and names[: len(old.names)] == old.names != names:
        found = training_design(X)[0].levels
        schema = Schema(
            names, {**old.levels, **{name: found[name] for name in found if name not in old.names}}
        )
    check_feature_names(X, schema.names)
    schema = widened(schema, X)
    return schema, old.positions_in(schema) if old.levels else np.arange(model.n_features), schema.width

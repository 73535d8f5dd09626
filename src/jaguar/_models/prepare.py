"""Finds a fit's rows, wherever they are, and makes the training that its specification describes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._constraints.arguments import make_region
from jaguar._constraints.region import Region
from jaguar._engine.options import make_options
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._linear.forcing import forced
from jaguar._linear.runs import check_takes, make_problem, newton_limits
from jaguar._linear.sharded.chunks import current_client
from jaguar._linear.sharded.disk import DiskShards
from jaguar._linear.sharded.rows import ShardedRows
from jaguar._linear.sharded.shards import Shards
from jaguar._models import sharded
from jaguar._models.dask_tables import encoded_in_step, lazy_schema
from jaguar._models.earlier import EarlierRows
from jaguar._models.fitted import Fitted, stacked_weights
from jaguar._models.reference_levels import with_reference_levels
from jaguar._models.settings import describe
from jaguar._models.specification import Given, Specification
from jaguar._models.task import LabelSets, Task, check_has_labels, make_task, read_labels
from jaguar._models.training import Training
from jaguar._problem.columns import ordered_columns
from jaguar._problem.dask_input import gathered, is_dask, is_dask_frame
from jaguar._problem.design import design_matrix, has_categories, training_design
from jaguar._problem.input import check_feature_names, feature_names
from jaguar._problem.labels import (
    check_memory,
    check_offset_fits,
    check_rows,
    known_classes,
    label_order,
    weighted_by_class,
)
from jaguar._problem.loss import Loss
from jaguar._problem.ordinal import Ordinal
from jaguar._problem.penalty import Penalty
from jaguar._problem.users_loss import check_rows_are_apart
from jaguar._problem.work import bytes_in_memory
from jaguar._tables.schema import Schema


def may_shard(X: Any) -> bool:
    """Whether a fit that is given no workers may leave the rows where they are."""
    return isinstance(X, LibsvmFiles) or (is_dask(X) and current_client() is not None)


@contextmanager
def open_training(
    given: Given, spec: Specification, threads: int = 1, progress: bool = False
) -> Iterator[Training]:
    """A cluster holds the rows until the block ends."""
    X = given.X
    if given.y is None and not isinstance(X, LibsvmFiles):
        raise TypeError("y is missing; only the files of open_libsvm bring their own")
    spec, targets = replace(spec, label_order=spec.label_order or label_order(given.y)), spec.row_loss.targets
    if isinstance(X, LibsvmFiles) and targets > 1:
        given = given._replace(X=(X := X.with_targets(targets)))
    given = given._replace(workers=_client_for(given, spec))
    if given.workers is None and not isinstance(X, LibsvmFiles):
        yield prepare(Given(*gathered(*given)), spec)
        return
    sharded.check_before_reading(given, spec)
    schema, given = _for_shards(given, spec)
    y, sets = _read_lazy_labels(given.y, spec.row_loss)
    with _open_shards(given._replace(y=y), targets, threads, progress) as shards:
        spec = spec.resolved(schema, shards.features)
        is_multilabel = X.options.multilabel if isinstance(X, LibsvmFiles) else sets is not None
        survey = sharded.survey_of(shards, spec, is_multilabel)
        if shards.layout is not None:
            shards.layout.warn_of_dropped(X.name, survey.dropped)
        keys: Any = None if sets is None else np.arange(float(sets.names.size))
        if is_multilabel and sets is None:
            keys = np.asarray(survey.labels)
            check_has_labels(keys := keys if spec.classes is None else known_classes(keys, spec.classes))
            sets = LabelSets("tuples", keys)
        rows = ShardedRows(shards, survey, label_keys=keys, feature_names=schema.coef_names)
        task = sharded.make_sharded_task(rows, sets, schema, spec)
        if _should_load(shards, task, survey.entries, spec, threads):
            # The labels have been judged, and any warning of them given.
            settled = replace(spec, task="regression" if task.data.classes is None else "classification")
            task = make_task(replace(task.rows, X=task.rows.X.in_memory), sets, schema, settled)
        training = _training(task, X, spec, survey.offset_shape)
        training.settings["sharded"] = True
        yield replace(training, zero_based=shards.layout is not None and shards.layout.zero_based)


def prepare(given: Given, spec: Specification) -> Training:
    """For rows in memory."""
    y, sets = read_labels(given.y, spec.row_loss)
    if sets is not None and spec.classes is not None:
        places = np.searchsorted(known_classes(sets.names, spec.classes), sets.names)[y.indices]
        y = sparse.csr_matrix((y.data, places, y.indptr), (y.shape[0], spec.classes.size))
        sets = sets._replace(names=spec.classes)
    if (schema := spec.schema) is None:
        schema, X = training_design(given.X, ordered_columns(spec.smooth, spec.constraint))
    else:
        X = design_matrix(given.X, schema)
    rows = check_rows(X, y, given.sample_weight, given.offset, spec.row_loss.targets)
    spec = spec.resolved(schema, X.shape[1])
    task = make_task(rows, sets, schema, spec)
    return _training(task, given.X, spec, None if rows.offset is None else rows.offset.shape[1:])


def _training(task: Task, X: Any, spec: Specification, offset_shape: tuple[int, ...] | None) -> Training:
    data, features = task.data, task.data.shape[1]
    check_offset_fits((0, *(offset_shape or ())), task.outputs)
    check_memory(features, task.outputs)
    task.loss.check_targets(*data.target_range)
    penalty = Penalty.of(spec.alpha_for(task.total_weight), spec.l1_ratio, spec.penalty_weight, features)
    has_intercept = bool(spec.fit_intercept) or isinstance(task.loss, Ordinal)
    problem = make_problem(data, task.loss, penalty, has_intercept, spec.noise)
    region = make_region(problem.size, spec.constraint, spec.bounds, intercept=problem.size - features)
    options = make_options(region, vars(spec), newton_limits(problem))
    if not spec.has_reference_levels:
        region = with_reference_levels(region, problem, task.schema, options)
    check_takes(task.loss, spec.noise, region, options, "a fit with `smooth`" if spec.smooth else None)
    if task.loss.function is not None:
        check_rows_are_apart(task.loss, data)
    starts = (
        [region.centre()] * task.outputs
        if spec.warm_start is None
        else _starts(spec.warm_start, X, task, region, has_intercept)
    )
    if not task.loss.is_scalar:
        starts = [np.array(starts)]
    settings = describe(problem, region, options, spec)
    training = Training(task, problem, region, options, starts, settings, spec.checkpoint, spec.is_traced)
    if offset_shape:
        settings["offset_columns"] = offset_shape[0]
    earlier = EarlierRows.before_any(region, _class_factors(task)) if spec.updatable else None
    return replace(training, smooth=spec.smooth or (), earlier=earlier).on(data)


def _class_factors(task: Task) -> Floats | None:
    """Updates keep the first fit's, since balanced ones would change with each batch."""
    if task.class_weight is None or task.data.classes is None:
        return None
    rows, factors = task.rows, np.ones(task.data.classes.size)
    factors[task.codes] = (
        weighted_by_class(rows, task.class_weight).weights[task.kept] / rows.weights[task.kept]
    )
    if not isinstance(task.class_weight, str):
        factors[:] = [task.class_weight.get(label, 1.0) for label in task.data.classes.tolist()]
    return factors


def _client_for(given: Given, spec: Specification) -> Any:
    """The Dask client of a fit, or None. Dask arrays use the current one, unless only memory will do."""
    if (workers := given.workers) is None:
        return current_client() if is_dask(given.X) and sharded.obstacle(spec) is None else None
    if not all(hasattr(workers, name) for name in ("scatter", "who_has", "submit")):
        raise TypeError(
            f"workers must be a dask.distributed.Client, not {workers!r}; n_jobs sets the threads"
        )
    return workers


def _for_shards(given: Given, spec: Specification) -> tuple[Schema, Given]:
    """The schema of X, and the rows as shards take them."""
    X, complete = given.X, ordered_columns(spec.smooth, spec.constraint)
    if is_dask_frame(X):
        schema = spec.schema or lazy_schema(X, complete)
        return schema, Given(*encoded_in_step(schema, *given)) if schema.levels else given
    if not has_categories(X):
        return spec.schema or Schema(feature_names(X)), given
    schema = spec.schema or training_design(X, complete)[0]
    return schema, given._replace(X=design_matrix(X, schema).tocsr())


def _read_lazy_labels(y: Any, loss: Loss) -> tuple[Any, LabelSets | None]:
    """Several labels in a row stay, or become, an array that Dask can cut."""
    if y is None or (loss.targets > 1 and is_dask(y)):
        return y, None
    if is_dask(y):
        return y, LabelSets("dense", np.arange(y.shape[1])) if y.ndim == 2 and y.shape[1] > 1 else None
    marks, sets = read_labels(y, loss)
    return marks.astype(bool).toarray() if sparse.issparse(marks) else y, sets


def _open_shards(given: Given, targets: int, threads: int, progress: bool) -> AbstractContextManager[Shards]:
    X, y, weights, offset, client = given
    if client is None:
        return nullcontext(DiskShards(X, weights, offset, threads, progress))
    from jaguar._linear.sharded.cluster import cluster_shards

    return cluster_shards(client, X, y, weights, offset, targets, progress)


def _should_load(shards: Shards, task: Task, entries: int, spec: Specification, threads: int) -> bool:
    """Files that fit in memory get its solvers. A checkpoint must mean the same on a machine with less."""
    if not isinstance(shards, DiskShards) or spec.checkpoint is not None or forced().startswith("streamed"):
        return False
    at_once = min(threads, task.outputs) if task.loss.is_scalar else task.outputs + len(task.loss.shared[:4])
    return (
        bytes_in_memory(*task.data.shape, entries, at_once) + 16 * task.outputs * shards.features
        <= shards.memory()
    )


def _starts(earlier: Fitted, X: Any, task: Task, region: Region, has_intercept: bool) -> list[Floats]:
    coef, schema = earlier.coef, task.schema
    if schema.levels and schema.names == earlier.feature_names:  # A new level starts at 0.
        coef = np.pad(coef, [(0, 0), (0, 1)])[:, schema.positions_in(earlier._schema)]
    if coef.shape[1] != region.coupled:
        raise ValueError(f"the warm start has {earlier.n_features} features, but X has {region.coupled}")
    check_feature_names(X, earlier.feature_names)
    classes = task.data.classes
    if not np.array_equal(np.asarray(earlier.classes), np.asarray(classes)):
        raise ValueError(f"the warm start has the classes {earlier.classes}, but y has {classes}")
    if len(earlier.coef) != task.outputs:
        raise ValueError(f"the warm start has {len(earlier.coef)} outputs, but y needs {task.outputs}")
    if len(earlier.shared) != (count := len(task.loss.shared)):
        raise ValueError(
            f"the warm start has {len(earlier.shared)} shared parameters, but the loss has {count}"
        )
    weights = stacked_weights(replace(earlier, coef=coef), has_intercept)
    starts = list(checks.finite_array("warm_start", weights))
    return [start if region.contains(start) else region.project(start) for start in starts]

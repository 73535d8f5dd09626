"""Reads the rows of `jaguar train`, and prepares the training that suits where they are kept."""

import time
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace

from scipy import sparse

from jaguar._base.cores import thread_count
from jaguar._base.memory import format_size
from jaguar._cli.arguments import ReaderFlags
from jaguar._cli.inputs import Block
from jaguar._cli.request import Request
from jaguar._cli.storage import StorageFlags, read_within, repeatable
from jaguar._cli.summary import Sizes
from jaguar._cli.tables import TableRows, warn_of_alphabetical_order
from jaguar._cli.terminal import shows_progress, tell
from jaguar._cli.validation import Validation, validate
from jaguar._libsvm import Dataset
from jaguar._libsvm.lazy import LibsvmFiles, open_libsvm
from jaguar._libsvm.source import Source
from jaguar._linear.sharded.rows import ShardedRows
from jaguar._models.prepare import open_training
from jaguar._models.reference_levels import at_alpha
from jaguar._models.sharded import check_before_reading
from jaguar._models.specification import Given, Specification
from jaguar._problem.columns import ordered_columns
from jaguar._problem.matrix_kinds import as_matrix


class Fit:
    """The training of some rows, after any search for alpha. The `stack` keeps them on their cluster."""

    def __init__(
        self,
        request: Request,
        given: Given,
        spec: Specification,
        dataset: Dataset | None,
        jobs: int | None,
        stack: ExitStack,
    ) -> None:
        self._given, self._dataset, self._multilabel = given, dataset, request.multilabel
        self.started, threads = time.perf_counter(), thread_count(jobs)
        self.training = stack.enter_context(open_training(given, spec, threads, shows_progress()))
        if dataset is not None:
            self.training = replace(self.training, zero_based=dataset.zero_based)
        self.validation: Validation | None = None
        if request.validation.folds:
            self.validation = validate(
                self.training, request.validation, request.groups, request.data, threads
            )
            self.training = at_alpha(self.training, self.validation.alpha)

    def sizes(self) -> Sizes:
        if isinstance(data := self.training.task.data, ShardedRows):
            return Sizes(*data.shape, data.survey.entries)
        X = self.training.task.rows.X
        return Sizes(X.shape[0], X.shape[1], X.nnz if sparse.issparse(X) else as_matrix(X).entries)

    def blocks(self) -> Iterable[Block] | None:
        """None on a cluster, whose rows stay where they are."""
        if (dataset := self._dataset) is not None:
            return [(dataset.X, dataset.label_sets if self._multilabel else dataset.y)]
        if not isinstance(self._given.X, LibsvmFiles):
            return [(self._given.X, self._given.y)]
        return self._given.X.blocks() if self._given.workers is None else None


def prepare_table_fit(
    request: Request, rows: TableRows, columns: dict[str, str | None], jobs: int | None, stack: ExitStack
) -> Fit:
    """The model notes these `columns` in its settings, for `jaguar predict` to find."""
    given, spec = request.of_table(rows)
    fit = Fit(request, given, spec, None, jobs, stack)
    fit.training.settings |= columns
    warn_of_alphabetical_order(
        sorted(ordered_columns(spec.smooth, spec.constraint)), fit.training.task.schema.levels, rows.X
    )
    return fit


def prepare_fit(request: Request, reader: ReaderFlags, storage: StorageFlags, stack: ExitStack) -> Fit:
    def streamed(source: Source) -> tuple[Given, Specification]:
        """Refuses what cannot be streamed, and reads nothing."""
        keywords = reader.keywords(request.n_features, None, request.multilabel)
        given, spec = request.of_files(
            open_libsvm(source, memory=storage.bytes, cache=storage.cache, **keywords).with_targets(
                request.targets
            )
        )
        check_before_reading(given, spec)
        return given, spec

    if storage.rule_out_memory(request.data):
        given, spec = streamed(request.data)
        return Fit(request, given._replace(workers=storage.connect(stack)), spec, None, reader.jobs, stack)
    source = repeatable(request.data, stack)
    dataset = read_within(
        storage.bytes, source, reader, request.n_features, request.multilabel, request.targets
    )
    if dataset is None:
        problem = f"{request.name} does not fit in {format_size(storage.bytes)} of memory"
        try:
            given, spec = streamed(source)
        except ValueError as refusal:
            if storage.memory is not None:
                raise ValueError(f"{problem}, and {refusal}") from None
            tell(f"warning: {problem}, and {refusal}; trying with more")
            dataset = reader.read(source, request.n_features, request.multilabel, targets=request.targets)
        else:
            tell(f"{problem}, so it is cached on disk")
            return Fit(request, given, spec, None, reader.jobs, stack)
    del source  # and with it what a pipe gave
    return Fit(request, *request.of_dataset(dataset), dataset, reader.jobs, stack)

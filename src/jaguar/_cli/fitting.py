"""Reads the rows of `jaguar train`, and prepares the training that suits where they are kept."""

import dataclasses
import time
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from jaguar._base.memory import format_size
from jaguar._cli.arguments import ReaderFlags
from jaguar._cli.inputs import Block
from jaguar._cli.request import Request
from jaguar._cli.storage import StorageFlags, read_within, repeatable
from jaguar._cli.summary import Sizes
from jaguar._cli.terminal import tell
from jaguar._cli.validation import Validation, validate
from jaguar._libsvm import Dataset
from jaguar._libsvm.lazy import LibsvmFiles, open_libsvm
from jaguar._libsvm.source import Source
from jaguar._models.fit import prepare, prepare_anywhere
from jaguar._models.model import LinearModel


class InMemory:
    def __init__(self, request: Request, dataset: Dataset, jobs: int | None) -> None:
        self._dataset, self._multilabel = dataset, request.multilabel
        self.started = time.perf_counter()
        arguments = request.arguments_for(dataset)
        self.validation: Validation | None = None
        if request.validation.folds:
            self.validation = validate(arguments, request.validation, request.data, jobs)
            arguments["alpha"] = self.validation.alpha
        self.training = prepare(**arguments, is_traced=request.is_traced)

    def model(self) -> LinearModel:
        return dataclasses.replace(self.training.model(), zero_based=self._dataset.zero_based)

    def sizes(self) -> Sizes:
        X = self._dataset.X
        return Sizes(X.shape[0], X.shape[1], X.nnz)

    def blocks(self) -> Iterable[Block] | None:
        return [(self._dataset.X, self._dataset.label_sets if self._multilabel else self._dataset.y)]


class Sharded:
    """On disk, or with `workers`. It refuses what it cannot take, and reads nothing before its run."""

    validation = None

    def __init__(self, request: Request, files: LibsvmFiles, workers: Any) -> None:
        self._files, self._is_local = files, workers is None
        self.started = time.perf_counter()
        self.training: Any = prepare_anywhere(files, None, workers=workers, **request.arguments_for_shards())

    def model(self) -> LinearModel:
        model: LinearModel = self.training.model()
        return model

    def sizes(self) -> Sizes:
        survey = self.training.survey
        return Sizes(survey.rows, survey.features, survey.entries)

    def blocks(self) -> Iterable[Block] | None:
        """None on a cluster, whose rows stay where they are."""
        return self._files.blocks() if self._is_local else None


def prepare_fit(
    request: Request, reader: ReaderFlags, storage: StorageFlags, stack: ExitStack
) -> InMemory | Sharded:
    def open_files(source: Source) -> LibsvmFiles:
        keywords = reader.keywords(request.n_features, None, request.multilabel)
        return open_libsvm(source, memory=storage.bytes, cache=storage.cache, **keywords)

    if storage.rule_out_memory(request.data):
        return Sharded(request, open_files(request.data), storage.connect(stack))
    source = repeatable(request.data, stack)
    dataset = read_within(storage.bytes, source, reader, request.n_features, request.multilabel)
    if dataset is None:
        problem = f"{request.name} does not fit in {format_size(storage.bytes)} of memory"
        try:
            fit = Sharded(request, open_files(source), None)
        except ValueError as refusal:
            if storage.memory is not None:
                raise ValueError(f"{problem}, and {refusal}") from None
            tell(f"warning: {problem}, and {refusal}; trying with more")
            dataset = reader.read(source, request.n_features, request.multilabel)
        else:
            tell(f"{problem}, so it is cached on disk")
            return fit
    del source  # and with it what a pipe gave
    return InMemory(request, dataset, reader.jobs)

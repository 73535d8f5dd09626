"""The rows on a Dask cluster. A shard is a future of some blocks, which Dask makes again if it is lost.

A question's tasks are tied to the workers that hold the shards, so no row moves. If a worker goes, the
question is put again once its shards are back.
"""

import asyncio
import concurrent.futures
import itertools
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import distributed
from tqdm import tqdm

from jaguar._base.memory import memory_limit
from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._libsvm.compact import Extent, Layout, ParsedBlock
from jaguar._libsvm.lazy import LibsvmFiles
from jaguar._libsvm.locations import absolute
from jaguar._libsvm.parts import Part, plan_parts
from jaguar._linear.sharded.blocks import Block, blocks_of, rows_of, settled
from jaguar._linear.sharded.chunks import by_rows, row_chunks
from jaguar._linear.sharded.shards import Answer, Question, Shards, add_up, for_each_row
from jaguar._problem.dask_input import in_step

# The answers that one task, or the client, adds up.
_FAN_IN = 8
# A task has all its shards in memory at once, though the worker may have to keep others on disk.
_MOST_SHARDS_IN_TASK = 4
_POLL_SECONDS = 0.5
_POLLS_BEFORE_WARNING = 40
# Workers that are lost this often during one question are being killed by it.
_MOST_ATTEMPTS = 8


class ClusterShards(Shards):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._shards: list[Any] = []
        self._groups: list[tuple[str, list[Any]]] = []  # a worker, and the shards of one of its tasks
        self._futures: list[Any] = []  # all that this has made and not let go
        self._heights: list[int] = []  # of each shard
        self._variants: weakref.WeakSet[ClusterShards] = weakref.WeakSet()

    def read_files(self, files: LibsvmFiles, weights: Any, offset: Any, progress: bool) -> None:
        options = replace(files.options, n_jobs=files.options.n_jobs or 1, progress=False)
        self._client.wait_for_workers(1)
        readers = sum(self._client.nthreads().values())
        planned = self._submit(_plan, _Opaque(absolute(files.sources)), _Opaque(options), readers)
        (parts,) = self._gather([planned], progress=False)
        parsed = [self._submit(_parse, _Opaque(part)) for part in parts]
        extents = self._gather([self._submit(_extents, shard) for shard in parsed], progress)
        layout = self.layout = Layout.of(itertools.chain(*extents), options)
        self.features = layout.features
        weights, offset = (
            for_each_row("sample_weight", weights, layout.rows),
            for_each_row("offset", offset, layout.rows),
        )
        self._heights = [sum(extent.rows for extent in part) for part in extents]
        starts = itertools.accumulate(self._heights, initial=0)
        holders = self._client.who_has(parsed)
        for shard, found, ends in zip(parsed, extents, itertools.pairwise(starts), strict=True):
            extras = rows_of(weights, slice(*ends)), rows_of(offset, slice(*ends))
            near = {"workers": list(holders.get(shard.key, ())) or None, "allow_other_workers": True}
            self._shards.append(
                self._submit(
                    _settle,
                    shard,
                    _Opaque(found),
                    layout,
                    ends[0],
                    *extras,
                    **near if near["workers"] else {},
                )
            )
        self._keep_only_shards()

    def read_arrays(self, X: Any, y: Any, weights: Any, offset: Any, targets: int, progress: bool) -> None:
        import dask

        X, y, weights, offset = in_step(X, y, weights, offset)
        X = by_rows(X)
        self.features = X.shape[1]
        chunks = row_chunks(X, y=y, sample_weight=weights, offset=offset)
        self._shards = self._client.compute(
            [dask.delayed(blocks_of, pure=False)(*chunk, targets) for chunk in chunks]
        )
        self._futures += self._shards
        self._heights = self._gather([self._submit(_height, shard) for shard in self._shards], progress)
        self._place(self._shards, None)

    def with_weights(self, weights: Floats) -> Shards:
        twin = ClusterShards(self._client)
        twin.features, twin.layout, twin._heights = self.features, self.layout, self._heights
        self._variants.add(twin)
        twin._place(self._shards, weights)
        return twin

    def _place(self, shards: list[Any], weights: Floats | None) -> None:
        """Takes these shards, whose blocks learn their rows' numbers and any new weights."""
        spans = itertools.starmap(slice, itertools.pairwise(itertools.accumulate(self._heights, initial=0)))
        self._shards = [
            self._submit(_placed, shard, rows.start, rows_of(weights, rows))
            for shard, rows in zip(shards, spans, strict=True)
        ]
        self._keep_only_shards()

    def _keep_only_shards(self) -> None:
        """The traceback of a wait that timed out refers to the other futures, and would keep their data."""
        keys = {shard.key for shard in self._shards}
        for future in self._futures:
            if future.key not in keys:
                future.release()
        self._futures = list(self._shards)

    def ask(self, question: Question[Answer]) -> Answer:
        for attempt in range(_MOST_ATTEMPTS):
            self._groups = self._groups or self._locate()
            try:
                answers = self._answers(question)
            except (CancelledError, distributed.KilledWorker, _WorkerLostError) as error:
                cause = error
            else:
                self._keep_only_shards()
                return add_up(question.zero(), answers)
            self._client.cancel(self._futures[len(self._shards) :])
            self._keep_only_shards()
            self._groups = []
            time.sleep(_POLL_SECONDS / 10 * 2**attempt)  # The scheduler may not know of the loss yet.
        raise RuntimeError(
            f"workers were lost {_MOST_ATTEMPTS} times in one round; their logs may show too little memory"
        ) from cause

    def memory(self) -> int:
        return memory_limit().bytes // 4

    def close(self) -> None:
        """Leaves nothing on the workers, though a traceback may still refer to futures."""
        for variant in list(self._variants):
            variant.close()
        if self._client.status == "running":
            self._client.cancel(self._futures)
        self._futures, self._shards, self._groups = [], [], []

    def _answers(self, question: Question[Answer]) -> list[Answer]:
        try:
            holders = sorted({worker for worker, _ in self._groups})
            (sent,) = self._watch(partial(self._client.scatter, [_Opaque(question)], holders, hash=False))
        except (OSError, KeyError) as error:  # The worker does not answer, or the scheduler has dropped it.
            raise _WorkerLostError from error
        self._futures.append(sent)
        level = [
            (worker, self._submit(_answer, sent, *shards, workers=[worker]))
            for worker, shards in self._groups
        ]
        while len(level) > _FAN_IN:
            batches = (level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN))
            level = [
                (workers[0], self._submit(_add, sent, *answers, workers=workers[:1]))
                for workers, answers in (zip(*batch, strict=True) for batch in batches)
            ]
        return list(self._watch(partial(self._client.gather, [future for _, future in level]), sent))

    def _watch(self, call: Callable[..., Any], *scattered: Any) -> Any:
        """The result of a call of the client, which would wait for ever if its worker or its data were lost.

        Dask can neither move a task that is tied to a worker, nor make scattered data again.
        """

        async def run() -> Any:
            return await call(asynchronous=True)

        running = asyncio.run_coroutine_threadsafe(run(), self._client.loop.asyncio_loop)
        while not concurrent.futures.wait([running], _POLL_SECONDS).done:
            has_workers = {worker for worker, _ in self._groups} <= self._client.nthreads().keys()
            # A worker that starts again may have the same address.
            if not has_workers or (scattered and not any(self._client.who_has(scattered).values())):
                raise _WorkerLostError
        return running.result()

    def _wait(self, futures: list[Any]) -> None:
        """Until they are done. A cluster with no worker may get one, as from a queue of jobs."""
        polls_without_workers = 0
        while True:
            with suppress(TimeoutError):
                distributed.wait(futures, timeout=_POLL_SECONDS)
                return
            polls_without_workers = 0 if self._client.nthreads() else polls_without_workers + 1
            if polls_without_workers == _POLLS_BEFORE_WARNING:
                warn_caller("the cluster has lost all its workers, and the fit waits for a new one")

    def _locate(self) -> list[tuple[str, list[Any]]]:
        """Waits until every shard is on a worker, and deals each worker's shards out to its threads."""
        while True:
            self._wait(self._shards)
            for shard in self._shards:
                if shard.status == "error":
                    shard.result()
            holders, threads = self._client.who_has(self._shards), self._client.nthreads()
            held = defaultdict(list)
            for shard in self._shards:
                held[min(holders.get(shard.key, ()), default="")].append(shard)
            if held.keys() <= threads.keys():
                break
            time.sleep(_POLL_SECONDS / 10)
        groups = []
        for worker, shards in sorted(held.items()):
            tasks = min(max(threads[worker], -(-len(shards) // _MOST_SHARDS_IN_TASK)), len(shards))
            groups += [(worker, shards[task::tasks]) for task in range(tasks)]
        return groups

    def _submit(self, function: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
        key = f"jaguar-{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        self._futures.append(self._client.submit(function, *arguments, key=key, **placement))
        return self._futures[-1]

    def _gather(self, futures: list[Any], progress: bool) -> list[Any]:
        """The results, or the first error in the order of the rows."""
        results = []
        for future in tqdm(futures, "Reading", unit=" parts", leave=False, disable=not progress):
            self._wait([future])
            results.append(future.result())
        return results


@contextmanager
def cluster_shards(
    client: Any, X: Any, y: Any, weights: Any, offset: Any, targets: int, progress: bool
) -> Iterator[Shards]:
    shards = ClusterShards(client)
    try:
        with client.as_current():
            if isinstance(X, LibsvmFiles):
                shards.read_files(X, weights, offset, progress)
            else:
                shards.read_arrays(X, y, weights, offset, targets, progress)
            yield shards
    finally:
        shards.close()


class _WorkerLostError(Exception):
    pass


class _Opaque:
    """Keeps Dask from looking for tasks and futures inside an argument."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _plan(sources: _Opaque, options: _Opaque, readers: int) -> list[Part]:
    return plan_parts(sources.content, options.content, readers)


def _parse(part: _Opaque) -> list[ParsedBlock]:
    return list(part.content.blocks())


def _extents(shard: list[ParsedBlock]) -> list[Extent]:
    return [block.extent() for block in shard]


def _settle(
    shard: list[ParsedBlock],
    extents: _Opaque,
    layout: Layout,
    first_row: int,
    weights: Floats | None,
    offset: Floats | None,
) -> list[Block]:
    if _extents(shard) != extents.content:
        raise ValueError("a file changed during the fit, and the rows of a lost worker cannot be read again")
    starts = itertools.accumulate((block.extent().rows for block in shard), initial=0)
    spans = itertools.starmap(slice, itertools.pairwise(starts))
    return [
        settled(block, layout, rows_of(weights, rows), rows_of(offset, rows), first_row + rows.start)
        for block, rows in zip(shard, spans, strict=True)
    ]


def _height(shard: list[Block]) -> int:
    return sum(map(len, shard))


def _placed(shard: list[Block], first_row: int, weights: Floats | None) -> list[Block]:
    blocks, start = [], 0
    for block in shard:
        own = block.weights if weights is None else weights[start : start + len(block)]
        blocks.append(replace(block, weights=own, first_row=first_row + start))
        start += len(block)
    return blocks


def _answer(question: _Opaque, *shards: Sequence[Block]) -> Any:
    answers = map(question.content, itertools.chain(*shards))
    return add_up(question.content.zero(), answers).for_sending()


def _add(question: _Opaque, *answers: Any) -> Any:
    return add_up(question.content.zero(), answers).for_sending()

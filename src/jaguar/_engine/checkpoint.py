"""Saves a run as it goes, and takes it up again."""

import dataclasses
import math
import os
import time
import warnings

from jaguar._base.archive import read_archive, reporting_damage, write_archive
from jaguar._base.atomic import check_writable
from jaguar._base.digest import digest
from jaguar._base.typing import Floats, State
from jaguar._constraints.region import Region
from jaguar._engine.migrations import migrate_run
from jaguar._engine.options import Options
from jaguar._engine.run import Run

VERSION = 3
_KIND = "checkpoint"
# A run works this many times as long as a save took before it saves again.
_WORK_PER_SAVE = 20


class Checkpoint:
    """The file at `path`, which may hold an earlier part of the run that `identity` describes."""

    def __init__(self, path: str | os.PathLike[str], identity: State) -> None:
        self._path, self._identity, self._due = path, identity, 0.0
        self._earlier: State | None = None
        self._is_failing = False
        if os.path.exists(path):
            self._earlier = read_archive(path, _KIND, VERSION, _migrate)
            with reporting_damage(path, _KIND):
                # A run from before the corrective step, which "auto" may now prefer, goes on as the paper's.
                if self._earlier["identity"].get("corrective") is None:
                    self._identity = identity = identity | {"corrective": None}
                differing = [
                    key
                    for key, value in identity.items()
                    if not _agree(self._earlier["identity"].get(key), value)
                ]
            if differing:
                self._refuse(differing)
        check_writable(path)

    def adopt(self, options: Options) -> Options:
        """The options with the earlier run's kind of step, and its seed unless the user chose another."""
        if self._earlier is None:
            return options
        with reporting_damage(self._path, _KIND):
            seed = int(self._earlier["seed"])
        if options.chosen_seed is not None and seed != options.seed:
            self._refuse(["seed"])
        return dataclasses.replace(options, seed=seed, corrective=bool(self._identity["corrective"]))

    def resume(self, run: Run) -> None:
        if self._earlier is not None:
            with reporting_damage(self._path, _KIND):
                run.restore(self._earlier["run"])
            self._earlier = None

    def save(self, run: Run) -> None:
        start = time.perf_counter()
        content = {"identity": self._identity, "seed": run.options.seed, "run": run.state()}
        try:
            write_archive(self._path, _KIND, VERSION, content)
        finally:
            end = time.perf_counter()
            self._due = end + _WORK_PER_SAVE * (end - start)

    def save_or_warn(self, run: Run) -> None:
        """A full disk must not cost the run. Of failures in a row, the first and the run's last warn."""
        try:
            self.save(run)
        except OSError as error:
            if run.done or not self._is_failing:
                sequel = "it lacks the end of the run" if run.done else "the run goes on, and will try again"
                problem = f"the checkpoint {os.fspath(self._path)} could not be saved"
                warnings.warn(f"{problem} ({error.strerror or error}); {sequel}", stacklevel=1)
            self._is_failing = True
        else:
            self._is_failing = False

    def save_if_due(self, run: Run) -> None:
        if time.perf_counter() >= self._due and not run.done:
            self.save_or_warn(run)

    def _refuse(self, differing: list[str]) -> None:
        raise ValueError(
            f"{os.fspath(self._path)} is the checkpoint of another problem, which differs in: "
            f"{', '.join(differing)}. Delete it or give another path to start afresh"
        )


def identify(problem: State, x0: Floats, region: Region, options: Options) -> State:
    """What a run must share with a checkpoint to resume it. Budgets and the tolerance may change."""
    return {
        **problem,
        "x0": digest(x0),
        "bounds": digest(region.lower, region.upper),
        "constraint": region.shape_identity(),
        "method": options.method,
        "estimator": options.estimator,
        "batch": options.batch,
        "tau": digest(options.tau),
        "step": "a function" if callable(options.step) else options.step,
        "momentum": "a function" if callable(options.momentum) else options.momentum,
        "feedback": options.feedback,
        "corrective": options.corrective,
        "keep_feasible": options.keep_feasible or None,
        "asynchronous": options.asynchronous or None,
    }


def _agree(earlier: object, now: object) -> bool:
    """An alpha that comes from a sum of weights may differ in its last digits."""
    if isinstance(earlier, list) and isinstance(now, list):
        return len(earlier) == len(now) and all(map(_agree, earlier, now))
    if isinstance(earlier, float) and isinstance(now, float):
        return math.isclose(earlier, now, rel_tol=1e-14)
    return earlier == now


def _migrate(content: State, version: int) -> State:
    """The content of an earlier version, as this one would have written it.

    A key that an identity lacks reads as None, so a new key needs no entry here if None is its default.
    """
    return content | {"run": migrate_run(content["run"], version)}

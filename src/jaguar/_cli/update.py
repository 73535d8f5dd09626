"""`jaguar train --update`."""

import time
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import click

from jaguar._base.status import Status
from jaguar._cli.arguments import ReaderFlags, refuse_flags
from jaguar._cli.further_rows import read_further_rows
from jaguar._cli.inputs import load_model, rows_for, score_of
from jaguar._cli.messages import rewording
from jaguar._cli.storage import StorageFlags
from jaguar._cli.summary import model_figures, model_lines, saved_line, score_figures
from jaguar._cli.tables import COLUMN_SETTINGS, TableFlags, split_names
from jaguar._cli.terminal import counted, print_fields, print_json, shows_progress
from jaguar._libsvm.source import source_name
from jaguar._models.model import LinearModel
from jaguar._models.update import updated

# The flags that say where the rows are and what to report. The others describe the problem.
_ALLOWED = {
    *("data", "model_path", "update", "keep", "updatable", "weights", "offset", "test", "test_offset"),
    *("as_json", "force", "memory", "cache", "target", "decimal", "encoding"),
    *("zero_based", "max_features", "max_line_bytes", "jobs"),
}


def update_model(
    flags: dict[str, Any], reader: ReaderFlags, tables: TableFlags, storage: StorageFlags
) -> None:
    """The old file is only read. If it is also the output, it stays until the new one is whole."""
    old, data, path = load_model(flags["update"]), flags["data"], flags["model_path"]
    _refuse_changes(old, flags)
    if old._earlier is None:
        raise ValueError(
            f"{flags['update']} keeps nothing of its rows; train it with --updatable to update it"
        )
    with rewording(source_name(data)), ExitStack() as stack:
        numbers = {name: flags[name] for name in ("weights", "offset", "cache")}
        rows = read_further_rows(old, data, (reader, tables), stack, memory=storage.bytes, **numbers)
        started, keep = time.perf_counter(), 1.0 if flags["keep"] is None else flags["keep"]
        model = updated(old, rows.given, keep, reader.jobs, shows_progress())
        seconds = time.perf_counter() - started
        if model.status == Status.NOT_FINITE:
            raise ValueError(f"{model.message} No model was saved.")
        model.settings |= {name: old.settings[name] for name in COLUMN_SETTINGS if name in old.settings}
        if path is not None:
            model.save(path)
        scores = {"train": score_of(model, rows.blocks(model), rows.offset, data, flags["as_json"])}
        if (test := flags["test"]) is not None:
            blocks, offset, _ = rows_for(model, test, reader, tables, flags["test_offset"], stack)
            scores["test"] = score_of(model, blocks, offset, test, flags["as_json"])
            scores["test"].warn_of_labels(source_name(test))
    count, number = scores["train"].rows, model.settings["updates"]
    if flags["as_json"]:
        about = {"rows": count, "updates": number, "seconds": seconds, "model": path}
        print_json(about | model_figures(model) | score_figures(scores))
        return
    growth = counted(model.n_features - old.n_features, "new feature")
    lines = {
        "update": f"number {number}, with {counted(count, 'row')} and {growth}",
        "time": f"{seconds:.3g} s",
    }
    print_fields(
        lines | model_lines(model) | {name: str(score) for name, score in scores.items()} | saved_line(path)
    )


def _refuse_changes(model: LinearModel, flags: dict[str, Any]) -> None:
    """A few flags may repeat what the model says, so that a script can keep them."""

    def named(lists: Iterable[str]) -> set[str]:
        return set(split_names(lists))

    repeats = {
        "loss": flags["loss"] == model.settings["loss"],
        "multilabel": model.multilabel,
        "categorical": named(flags["categorical"]) <= {*model._levels},
        "drop": named(flags["drop"]).isdisjoint(model.feature_names or ()),
    }
    context = click.get_current_context()
    for parameter in context.command.params:
        name = parameter.name or ""
        is_given = context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE
        complaint = f"an update keeps the model's settings, so it takes no {parameter.opts[0]}"
        refuse_flags((is_given and name not in _ALLOWED and not repeats.get(name), complaint))

"""`jaguar train`."""

import itertools
import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import click

from jaguar._base.cores import thread_count
from jaguar._base.status import Status
from jaguar._cli import plots
from jaguar._cli.arguments import (
    DATA,
    MODEL,
    POSITIVE,
    ClassWeights,
    Data,
    Names,
    ProblemFlags,
    ReaderFlags,
    Step,
    force_flag,
    problem_flags,
    reader_flags,
    refuse_flags,
)
from jaguar._cli.fitting import Fit, prepare_fit, prepare_table_fit
from jaguar._cli.inputs import (
    blocks_for,
    read_groups,
    read_offset,
    read_weights,
    rows_for,
    score_of,
    warn_of_no_offset,
)
from jaguar._cli.messages import reworded, rewording
from jaguar._cli.orders import Order, Ranges, Smoothing
from jaguar._cli.outputs import archive_kind, check_cache, check_outputs
from jaguar._cli.request import Request
from jaguar._cli.storage import StorageFlags, storage_flags
from jaguar._cli.summary import Summary
from jaguar._cli.tables import COLUMN_SETTINGS, ColumnOrFile, TableFlags, read_for_training, table_flags
from jaguar._cli.terminal import print_fields, print_json, shows_progress, tell
from jaguar._cli.update import update_model
from jaguar._cli.validation import ValidationFlags, validation_flags
from jaguar._engine.options import ESTIMATORS, METHODS
from jaguar._libsvm.source import is_regular_file, source_name
from jaguar._models.model import LinearModel
from jaguar._models.shortfall import shortfall


@click.command()
@click.argument("data", type=Data(may_be_remote=True))
@click.argument("model_path", metavar="[MODEL]", required=False)
@table_flags
@click.option("--categorical", metavar="A,B", multiple=True, help="Columns whose numbers are levels.")
@click.option("--drop", metavar="A,B", multiple=True, help="Columns that are no features.")
@problem_flags
@click.option("--increasing", type=Ranges(True), multiple=True, help="Features whose weights rise, as 1-23.")
@click.option("--decreasing", type=Ranges(False), multiple=True, help="Features whose weights fall.")
@click.option("--smooth", type=Smoothing(), multiple=True, help="A penalty on their second differences.")
@click.option("--intercept/--no-intercept", "fit_intercept", default=True, help="[default: fit one]")
@click.option("--weights", type=ColumnOrFile(), help="A weight for each row; in a file, one on each line.")
@click.option("--class-weight", type=ClassWeights(), help="Equal totals, or a factor for each label.")
@click.option(
    "--offset", type=ColumnOrFile(), help="A number to add to each row's prediction, before the link."
)
@click.option("--multilabel", is_flag=True, help="A row has any number of labels, with commas between.")
@click.option(
    "--task",
    type=Names("auto", "classification", "regression"),
    default="auto",
    help="What the labels are.  [default: as the loss says]",
)
@click.option("--method", type=Names(*METHODS), default="auto", help="[default: auto]")
@click.option("--estimator", type=Names(*ESTIMATORS), default="jaguar", help="For the paper's methods.")
@click.option("--batch", type=POSITIVE, default=1, help="Coordinates that they probe in a step.")
@click.option("--step", type=Step(), help="A constant step for them, or Frank-Wolfe's corrective one.")
@click.option("--momentum", type=float, help="Their constant momentum, in place of the schedule.")
@click.option("--tau", type=float, help="The difference step.  [default: chosen from the noise]")
@click.option("--tol", type=float, help="The share of the start's error at which to stop.")
@click.option("--max-iter", type=int, help="Steps of the paper's methods, or sweeps of the default solver.")
@click.option("--max-evals", type=POSITIVE, help="Values of the objective, for each class.")
@click.option("--max-time", type=float, help="Seconds, for each class.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="[default: 0]")
@click.option("--test", type=DATA, help="Rows to report the accuracy or error on.")
@click.option("--test-offset", type=ColumnOrFile(), help="The offsets of those rows.")
@validation_flags
@click.option("--plot", metavar="FILE", help="Draw the convergence or the search, as .png, .svg or .pdf.")
@click.option("--checkpoint", metavar="FILE", help="Save the run there, and resume from it if it exists.")
@click.option("--updatable", is_flag=True, help="Also keep what a later --update needs.")
# It is eager because the model may have columns that other flags name.
@click.option(
    "--update", type=MODEL, metavar="OLD_MODEL", is_eager=True, help="Add these rows to that model."
)
@click.option("--keep", type=click.FloatRange(0, 1), help="A factor on the old rows' weight.  [default: 1]")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON, with more scores.")
@force_flag
@click.option("--n-features", type=POSITIVE, help="The model's width.  [default: as the file needs]")
@storage_flags
@reader_flags
def train(
    data: str,
    model_path: str | None,
    categorical: tuple[str, ...],
    drop: tuple[str, ...],
    smooth: tuple[tuple[str | range, float], ...],
    increasing: tuple[Order, ...],
    decreasing: tuple[Order, ...],
    weights: str | None,
    class_weight: str | dict[str, float] | None,
    offset: str | None,
    multilabel: bool,
    test: str | None,
    test_offset: str | None,
    plot: str | None,
    as_json: bool,
    force: bool,
    n_features: int | None,
    update: str | None,
    keep: float | None,
    **flags: Any,
) -> None:
    """Train a linear model on LIBSVM data or a table, and save it as MODEL.

    DATA is a file, which may be compressed, a folder, a quoted pattern, or - for standard input. With
    --target it is a Parquet, CSV or TSV table. More than two classes are trained one against the rest,
    unless the loss is multinomial. Ctrl-C saves the model so far.

    \b
    Examples:
      jaguar train train.svm spam.model -C 1 --test test.svm
      jaguar train 'parts/*.gz' --l1-ratio 1 --search --plot path.png
      jaguar train clicks/ clicks.model --memory 2GB --json
      jaguar train policies.csv claims.model --target claims --loss poisson --drop id
      jaguar train monday.svm clicks.model --updatable
      jaguar train tuesday.svm clicks.model --update clicks.model --keep 0.9
      jaguar train prices.svm high.model --loss pinball --quantile 0.9
      jaguar train claims.svm --loss poisson --offset log-years.txt --increasing 1-23
      jaguar train train.svm --method frank-wolfe --constraint l2-ball --radius 50
    """
    problem, reader = ProblemFlags.take(flags), ReaderFlags.take(flags)
    validation, storage = ValidationFlags.take(flags), StorageFlags.take(flags)
    tables = TableFlags.take(flags)
    is_table = tables.target is not None
    refuse_flags(
        (
            not (is_table or update) and (categorical or drop or tables.decimal or tables.encoding),
            "--categorical, --drop, --decimal and --encoding are for a table, which needs --target",
        ),
        (
            is_table and (storage.memory or storage.rule_out_memory(data)),
            "a table is a local file that is read into memory, with no --memory, --cache or --scheduler",
        ),
        (
            is_table and (multilabel or n_features or reader.zero_based is not None),
            "--multilabel, --n-features and the index base are for LIBSVM data, and not for a table",
        ),
        (keep is not None and not update, "--keep needs --update"),
        (test_offset and not (test and offset), "--test-offset needs --test and --offset"),
        (
            validation.search and (problem.alpha, problem.cost) != (None, None),
            "--search chooses alpha itself",
        ),
    )
    inputs = {
        "DATA": data,
        "--test": test,
        "--weights": weights,
        "--offset": offset,
        "--groups": validation.groups,
        "--test-offset": test_offset,
    }
    _check_paths(inputs, model_path, plot, flags["checkpoint"], force)
    if storage.cache is not None:
        check_cache(storage.cache, data)
    if update is not None:
        update_model(click.get_current_context().params, reader, tables, storage)
        return
    request = Request(
        data=data,
        problem=problem,
        validation=validation,
        n_features=n_features,
        multilabel=multilabel,
        orders=[*increasing, *decreasing],
        smooth=dict(smooth),
        class_weight=class_weight,
        is_traced=plot is not None or shows_progress(),
        options=flags,
    )
    with rewording(request.name):
        request.rehearse()
    others = [*filter(None, [weights, offset, validation.groups])]
    rows = (
        read_for_training(data, tables, categorical, drop, others, request.classifies, request.targets)
        if is_table
        else None
    )
    table = rows and rows.file
    request.weights, request.offset = read_weights(weights, table), read_offset(offset, table)
    request.groups = read_groups(validation.groups, table)
    named = zip(COLUMN_SETTINGS[1:], (weights, offset), strict=True)
    columns = {"target": tables.target} | {
        key: name for key, name in named if table and name and table.has(name)
    }
    test_shifts = None if is_table else read_offset(test_offset)
    if test and offset and not test_offset and "offset_column" not in columns:
        warn_of_no_offset("--test-offset")
    with rewording(request.name), ExitStack() as stack:
        if rows is None:
            with _suggesting_target(data):
                fit = prepare_fit(request, reader, storage, stack)
        else:
            fit = prepare_table_fit(request, rows, columns, reader.jobs, stack)
        _run(fit, reader.jobs, model_path)
        seconds, model = time.perf_counter() - fit.started, fit.training.model(LinearModel)
        _save(model, model_path, request.name)
    if flags["checkpoint"] is not None:
        _tell_of_checkpoints(flags["checkpoint"], model)

    outcomes = fit.training.outcomes
    evaluations = sum(outcome.nfev for outcome in outcomes.values())
    summary = Summary(fit.sizes(), model, evaluations, seconds, model_path, fit.validation)
    if (blocks := fit.blocks()) is not None:
        summary.scores["train"] = score_of(model, blocks, request.offset, data, as_json)
    if plot is not None and fit.validation is not None and fit.validation.path is not None:
        plots.draw_search(plot, model, fit.validation.path)
    elif plot is not None:
        plots.draw_convergence(plot, model, outcomes)
    if test is not None:
        with ExitStack() as stack:
            if is_table:
                test_rows, test_shifts, _ = rows_for(
                    model, test, reader, tables, test_offset or columns.get("offset_column"), stack
                )
            else:
                test_rows = blocks_for(model, test, reader)
            with rewording(source_name(test)):
                summary.scores["test"] = score_of(model, test_rows, test_shifts, test, as_json)
        summary.scores["test"].warn_of_labels(source_name(test))
    if as_json:
        print_json(summary.figures())
    else:
        print_fields(summary.lines())


@contextmanager
def _suggesting_target(data: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not re.search(r"\.(csv|tsv|parquet|pq)(\.\w+)?$", data, re.IGNORECASE):
            raise
        raise ValueError(f"{error}. If it is a table, name the column to predict with --target") from None


def _check_paths(
    inputs: dict[str, str | None], model: str | None, plot: str | None, checkpoint: str | None, force: bool
) -> None:
    if len(piped := [name for name, path in inputs.items() if path == "-"]) > 1:
        raise ValueError(f"standard input cannot be both {piped[0]} and {piped[1]}")
    outputs = {
        "MODEL": (model, archive_kind("model")),
        "--plot": (plot, plots.PICTURE),
        "--checkpoint": (checkpoint, archive_kind("checkpoint", can_force=False)),
    }
    for name, (path, _) in outputs.items():
        if path == "-":
            raise ValueError(f"{name} must be a file, because the summary goes to standard output")
    check_outputs(outputs, inputs, force)
    if plot is not None:
        plots.check_can_draw(plot)
    if checkpoint is not None and is_regular_file(checkpoint) and not os.path.getsize(checkpoint):
        os.remove(checkpoint)  # as mktemp leaves it; the library would take it for one that was cut off


def _run(fit: Fit, jobs: int | None, model_path: str | None) -> None:
    try:
        fit.training.run(thread_count(jobs), shows_progress())
    except KeyboardInterrupt as interruption:
        interruption.add_note(_save_unfinished(fit.training.model(LinearModel), model_path))
        raise


def _save(model: LinearModel, path: str | None, data: str) -> None:
    message = reworded(shortfall(model) or "", data)
    if model.status == Status.NOT_FINITE:
        raise ValueError(f"{message} No model was saved.")
    if path is not None:
        model.save(path)
    if message:
        tell(f"warning: {message}")


def _tell_of_checkpoints(path: str, model: LinearModel) -> None:
    """They are kept, since a larger budget or a tighter tolerance goes on from them."""
    last = 0 if model.settings.get("sharded") else model.objective.size - 1
    others = "" if not last else f" and {path}.1" if last == 1 else f" and {path}.1 to {path}.{last}"
    tell(f"the run stays in {path}{others}, to go on from; delete {'those' if last else 'that'} when done")


def _save_unfinished(model: LinearModel, path: str | None) -> str:
    """Returns what to tell the user."""
    if path is None:
        return "no MODEL was given, so nothing was saved"
    spares = (f"{path}.interrupted{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
    target = next(filter(_may_replace, itertools.chain([path], spares)))
    model.save(target)
    return f"the model so far is saved as {target}" + ("" if target == path else f", and {path} is unchanged")


def _may_replace(path: str) -> bool:
    if not os.path.isfile(path) or not os.path.getsize(path):
        return not os.path.isdir(path)
    with suppress(ValueError, OSError):
        return LinearModel.load(path).status == Status.UNFINISHED
    return False

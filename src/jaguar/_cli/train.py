"""`jaguar train`."""

import dataclasses
import itertools
import json
import os
import time
from contextlib import suppress
from typing import Any

import click

from jaguar._base.cores import thread_count
from jaguar._base.status import Status
from jaguar._cli import plots
from jaguar._cli.arguments import (
    INPUT,
    POSITIVE,
    Names,
    ProblemFlags,
    ReaderFlags,
    problem_flags,
    reader_flags,
)
from jaguar._cli.outputs import check_outputs
from jaguar._cli.scoring import Score, scored_blocks
from jaguar._cli.summary import Summary
from jaguar._cli.terminal import INTERRUPTED, print_fields, shows_progress, tell
from jaguar._engine.options import ESTIMATORS, METHODS
from jaguar._models.fit import prepare, shortfall
from jaguar._models.model import LinearModel


@click.command()
@click.argument("data", type=INPUT)
@click.argument("model_path", metavar="[MODEL]", required=False)
@problem_flags
@click.option("--intercept/--no-intercept", "fit_intercept", default=True, help="[default: fit one]")
@click.option("--class-weight", type=Names("balanced"), help="Give each class the same total weight.")
@click.option("--method", type=Names(*METHODS), default="auto", help="[default: auto]")
@click.option("--estimator", type=Names(*ESTIMATORS), default="jaguar", help="For the paper's methods.")
@click.option("--batch", type=POSITIVE, default=1, help="Coordinates that they probe in a step.")
@click.option("--step", type=float, help="Their constant step, in place of the schedule.")
@click.option("--momentum", type=float, help="Their constant momentum, in place of the schedule.")
@click.option("--tau", type=float, help="The difference step.  [default: chosen from the noise]")
@click.option("--tol", type=float, help="The share of the start's error at which to stop.")
@click.option("--max-iter", type=int, help="Steps of the paper's methods, or sweeps of coordinate Newton.")
@click.option("--max-evals", type=POSITIVE, help="Values of the objective, for each class.")
@click.option("--max-time", type=float, help="Seconds, for each class.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="[default: 0]")
@click.option("--test", metavar="DATA", type=INPUT, help="A file to report the accuracy or error on.")
@click.option("--plot", metavar="FILE", help="Draw the convergence curve, as .png, .svg or .pdf.")
@click.option("--checkpoint", metavar="FILE", help="Save the run there, and resume from it if it exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@click.option("--n-features", type=POSITIVE, help="The model's width.  [default: as the file needs]")
@reader_flags
def train(
    data: str,
    model_path: str | None,
    test: str | None,
    plot: str | None,
    as_json: bool,
    n_features: int | None,
    **flags: Any,
) -> None:
    """Train a linear model on a LIBSVM file, and save it as MODEL.

    DATA may be compressed, or - for standard input. More than two classes are trained one against the
    rest. Ctrl-C saves the model so far.

    \b
    Examples:
      jaguar train train.svm spam.model -C 1 --test test.svm
      jaguar train train.svm.gz --l1-ratio 1 --lower 0 --json
      jaguar train prices.svm high.model --loss pinball --quantile 0.9
      jaguar train train.svm --method frank-wolfe --constraint l2-ball --radius 50
    """
    problem, reader = ProblemFlags.take(flags), ReaderFlags.take(flags)
    flags |= problem.region() | {"loss": problem.row_loss(), "noise": problem.noise}
    _check_paths(data, test, {"MODEL": model_path, "--plot": plot, "--checkpoint": flags["checkpoint"]})
    # A wrong flag is then reported before the file is read.
    prepare([[1.0], [0.0]], [1.0, 0.0], **problem.penalty(2), **flags | {"bounds": _rehearsal(flags)})

    X, y, *_, zero_based = reader.read(data, n_features)
    started = time.perf_counter()
    training = prepare(X, y, **problem.penalty(y.size), **flags)
    try:
        training.run(thread_count(reader.jobs), shows_progress())
    except KeyboardInterrupt:
        _save_unfinished(dataclasses.replace(training.model(), zero_based=zero_based), model_path)
        raise click.exceptions.Exit(INTERRUPTED) from None
    seconds = time.perf_counter() - started
    model = dataclasses.replace(training.model(), zero_based=zero_based)
    if model.status == Status.NOT_FINITE:
        raise ValueError(f"{shortfall(model)} No model was saved.")
    if model_path is not None:
        model.save(model_path)
    if message := shortfall(model):
        tell(f"warning: {message}")

    summary = Summary(X, model, training, seconds, model_path)
    summary.add_score("train", X, y)
    if plot is not None:
        plots.draw_convergence(plot, model, training.outcomes)
    if test is not None:
        summary.scores["test"] = score = Score(model)
        for labels, scores in scored_blocks(test, model, reader):
            score.add(labels, scores)
    if as_json:
        click.echo(json.dumps(summary.figures(), indent=2))
    else:
        print_fields(summary.lines())


def _rehearsal(flags: dict[str, Any]) -> Any:
    """Whether bounds and a set share a point depends on the width, which is not known yet."""
    return None if flags["constraint"] else flags["bounds"]


def _check_paths(data: str, test: str | None, outputs: dict[str, str | None]) -> None:
    if data == test == "-":
        raise ValueError("standard input cannot be both DATA and --test")
    for name, path in outputs.items():
        if path == "-":
            raise ValueError(f"{name} must be a file, because the summary goes to standard output")
    check_outputs(outputs, {"DATA": data, "--test": test})
    if outputs["--plot"] is not None:
        plots.check_can_draw(outputs["--plot"])


def _save_unfinished(model: LinearModel, path: str | None) -> None:
    if path is None:
        tell("interrupted; no MODEL was given, so nothing was saved")
        return
    spares = (f"{path}.interrupted{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
    target = next(filter(_may_replace, itertools.chain([path], spares)))
    model.save(target)
    kept = "" if target == path else f", and {path} is unchanged"
    tell(f"interrupted; the model so far is saved as {target}{kept}")


def _may_replace(path: str) -> bool:
    if not os.path.isfile(path):
        return not os.path.isdir(path)
    with suppress(ValueError, OSError):
        return LinearModel.load(path).status == Status.UNFINISHED
    return False

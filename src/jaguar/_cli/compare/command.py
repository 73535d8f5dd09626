"""`jaguar compare`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from jaguar._base.typing import Floats
from jaguar._cli import plots
from jaguar._cli.arguments import (
    DATA,
    POSITIVE,
    Names,
    ProblemFlags,
    ReaderFlags,
    force_flag,
    problem_flags,
    reader_flags,
    refuse_flags,
)
from jaguar._cli.compare.curves import (
    CONTENDERS,
    Curve,
    ErrorScale,
    describe_error,
    find_error_scale,
    newton_takes,
    run_contender,
)
from jaguar._cli.compare.plan import Workload
from jaguar._cli.compare.plot import draw_curves, label_figure
from jaguar._cli.labels import as_text
from jaguar._cli.outputs import Kind, check_outputs, open_output, read_head
from jaguar._cli.terminal import counted, print_fields, print_table, shows_progress, tell
from jaguar._engine.options import COORDINATE_NEWTON, FRANK_WOLFE, GRADIENT_DESCENT, STOCHASTIC_FRANK_WOLFE
from jaguar._libsvm.source import source_name
from jaguar._problem.linear_problem import LinearProblem
from jaguar._problem.losses import BUILT_IN
from jaguar._problem.noise import Gaussian

_Runner = Callable[..., OptimizeResult]

_LONG_SECONDS = 120
_COLUMNS = "estimator,calls,median,lowest,highest"
_CURVES = Kind("a file of these curves", lambda path: read_head(path).startswith(_COLUMNS.encode()))


@click.command()
@click.argument("data", type=DATA)
@problem_flags
@click.option("--intercept/--no-intercept", "fit_intercept", default=False, help="[default: none]")
@click.option(
    "--method",
    type=Names(FRANK_WOLFE, GRADIENT_DESCENT, STOCHASTIC_FRANK_WOLFE),
    help="[default: by the constraint and the noise]",
)
@click.option(
    "--estimator",
    "chosen",
    type=Names(*CONTENDERS),
    multiple=True,
    help="One to run; repeat it for more.  [default: all that end soon]",
)
@click.option("--tau", type=float, help="The estimators' difference step.  [default: chosen from the noise]")
@click.option("--max-evals", type=POSITIVE, help="Oracle calls in each run.  [default: by the file's size]")
@click.option("--seeds", type=POSITIVE, default=3, help="Runs of each estimator.  [default: 3]")
@click.option("--plot", metavar="FILE", help="Draw the curves, as .png, .svg or .pdf.")
@click.option("--csv", metavar="FILE", help="Write the curves' numbers. - prints them in place of the table.")
@force_flag
@reader_flags
def compare(
    data: str,
    fit_intercept: bool,
    method: str | None,
    chosen: Sequence[str],
    tau: float | None,
    max_evals: int | None,
    seeds: int,
    plot: str | None,
    csv: str | None,
    force: bool,
    **flags: Any,
) -> None:
    """Compare the gradient estimators on a LIBSVM file.

    Each runs in one of the paper's methods for the same number of oracle calls. So does coordinate Newton,
    as the solver of black boxes; the default solver of jaguar train sees each row's loss, and is left out.
    The result is the relative error (f(x) - f*) / (f(start) - f*), as the median and range over seeds.

    With more than two classes, the upper half of the labels is the positive class. On a large file the
    slowest estimators are left out, unless --estimator names them.

    \b
    Examples:
      jaguar compare train.svm
      jaguar compare train.svm --alpha 0.1 --constraint l2-ball --noise round:5 --plot errors.png
      jaguar compare train.svm --constraint simplex --noise gaussian:0.1 --csv errors.csv
      jaguar compare train.svm --estimator jaguar --estimator full --max-evals 50000 --seeds 10
    """
    settings, reader = ProblemFlags.take(flags), ReaderFlags.take(flags)
    loss = BUILT_IN[settings.loss]
    refuse_flags(
        (
            not loss.is_scalar or loss.name == "ordinal",
            f"the paper's methods fit one predictor, so compare takes no --loss {loss.name}",
        )
    )
    region, method = settings.region(), method or _default_method(settings)
    make_problem = partial(
        LinearProblem, loss=settings.row_loss(), l1_ratio=settings.l1_ratio, fit_intercept=fit_intercept
    )
    run: _Runner = partial(run_contender, method=method, tau=tau, **region)
    _check_paths(data, plot, csv, force)
    # A wrong flag is then reported before the file is read.
    rehearsal = make_problem([[1.0], [0.0]], settings.made_up_targets(), alpha=settings.alpha_for(2))
    for name in ("jaguar", *chosen):
        run(rehearsal, name, max_evals=1)

    X, y, *_ = reader.read(data)
    if y.dtype.kind == "U" and not BUILT_IN[settings.loss].classifies:
        raise ValueError(
            f"{source_name(data)} has words for labels, and the {settings.loss} loss needs numbers"
        )
    y, task = _binary_labels(y, settings.loss) if BUILT_IN[settings.loss].classifies else (y, "regression")
    make_problem = partial(make_problem, X, y, alpha=settings.alpha_for(y.size))
    has_lazy_set = settings.constraint not in (None, "lp-ball")
    workload = Workload(y.size, X.shape[1] + fit_intercept, X.nnz, method, settings.noise, has_lazy_set)
    names = list(dict.fromkeys(chosen)) or _default_contenders(workload, region)
    max_evals = max_evals or workload.budget(names)
    _warn_of_budget(workload, names, max_evals, seeds)

    scale = find_error_scale(make_problem(), region)
    curves = _measure(partial(run, make_problem(noise=settings.noise)), names, scale, max_evals, seeds)
    setup = _describe(method, settings)
    if csv != "-":
        print_fields(
            {
                "data": f"{counted(y.size, 'row')}, {counted(X.shape[1], 'feature')}; {task}",
                "method": setup,
                "objective": f"{scale.start:.8g} at the start, {scale.optimum:.8g} at the optimum",
                "runs": f"{counted(seeds, 'seed')}, {counted(max_evals, 'oracle call')} each",
            }
        )
        _print_table(curves, max_evals)
    if csv is not None:
        _write_numbers(csv, curves)
    if plot is not None:
        figure = plots.new_figure(7.0, 4.8)
        draw_curves(figure.subplots(), curves)
        label_figure(figure, setup)
        plots.save_figure(figure, plot)


def _default_method(settings: ProblemFlags) -> str:
    if (settings.constraint, settings.lower, settings.upper) == (None, None, None):
        return GRADIENT_DESCENT
    return STOCHASTIC_FRANK_WOLFE if isinstance(settings.noise, Gaussian) else FRANK_WOLFE


def _check_paths(data: str, plot: str | None, csv: str | None, force: bool) -> None:
    if plot == "-":
        raise ValueError("--plot must be a file")
    check_outputs({"--plot": (plot, plots.PICTURE), "--csv": (csv, _CURVES)}, {"DATA": data}, force)
    if plot is not None:
        plots.check_can_draw(plot)


def _binary_labels(y: NDArray[Any], loss: str) -> tuple[Floats, str]:
    """Labels of two classes, and which labels each has."""
    labels = np.unique(y)
    if labels.size < 2:
        raise ValueError(
            f"every row has the label {as_text(labels)[0]}, and the {loss} loss needs two classes"
        )
    if labels.size > 2 and labels.dtype.kind == "f" and (labels % 1).any():
        raise ValueError(f"the labels are not classes, as the {loss} loss needs; try --loss squared_error")
    negative, positive = np.split(labels, [labels.size // 2])
    spans = [" to ".join(dict.fromkeys(as_text(half[[0, -1]]))) for half in (positive, negative)]
    return np.where(y >= positive[0], 1.0, -1.0), f"labels {' against '.join(spans)}"


def _default_contenders(workload: Workload, region: Mapping[str, Any]) -> list[str]:
    possible = [name for name in CONTENDERS if name != COORDINATE_NEWTON or newton_takes(region)]
    names = workload.affordable(possible)
    if slow := [name for name in possible if name not in names]:
        tell(f"left out as too slow on a file this large: {', '.join(slow)}; --estimator runs any of them")
    return names


def _warn_of_budget(workload: Workload, names: Sequence[str], max_evals: int, seeds: int) -> None:
    if max_evals < 2 * workload.size + 2:
        tell(f"warning: --max-evals leaves no step after one sweep, which takes {2 * workload.size:,} calls")
    seconds = seeds * sum(workload.seconds(name, max_evals) for name in names)
    if seconds > _LONG_SECONDS:
        tell(f"this may take about {seconds / 60:,.0f} minutes; --max-evals and --seeds shorten it")


def _measure(
    run: _Runner, names: Sequence[str], error_scale: ErrorScale, max_evals: int, seeds: int
) -> dict[str, Curve]:
    curves = {}
    with tqdm(total=len(names) * seeds, unit=" runs", leave=False, disable=not shows_progress()) as bar:
        for name in names:
            bar.set_description(name)
            results = []
            for seed in range(seeds):
                results.append(run(name, max_evals=max_evals, seed=seed))
                bar.update()
            curves[name] = error_scale.curve(results, max_evals)
    return curves


def _describe(method: str, settings: ProblemFlags) -> str:
    noise = settings.noise
    if noise is None:
        values = "exact values"
    elif isinstance(noise, Gaussian):
        values = f"Gaussian noise of {noise.sigma:g}"
    else:
        values = f"values rounded to {counted(noise.decimals, 'place')}"
    shape = settings.constraint or (None if settings.lower is None else "box")
    return ", ".join(filter(None, (method, f"{settings.loss} loss", shape, values)))


def _print_table(curves: Mapping[str, Curve], max_evals: int) -> None:
    marks = (max_evals // 5, max_evals)
    rows = [["relative error", *(f"after {counted(calls, 'call')}" for calls in marks)]]
    rows += [[name, *(describe_error(curve, calls) for calls in marks)] for name, curve in curves.items()]
    print_table(rows)


def _write_numbers(path: str, curves: Mapping[str, Curve]) -> None:
    lines = [_COLUMNS]
    for name, curve in curves.items():
        for calls, errors in zip(curve.calls, curve.spread().T, strict=True):
            lines.append(",".join([name, str(calls), *(f"{error:.6g}" for error in errors)]))
    with open_output(path) as file:
        file.write(("\n".join(lines) + "\n").encode())

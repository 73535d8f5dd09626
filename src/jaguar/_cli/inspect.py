"""`jaguar inspect`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import click
import numpy as np

from jaguar._cli.arguments import DATA, MODEL, Names, ReaderFlags, reader_flags, refuse_flags
from jaguar._cli.further_rows import read_further_rows
from jaguar._cli.labels import as_text, listed, output_labels
from jaguar._cli.messages import rewording
from jaguar._cli.orders import describe_order
from jaguar._cli.summary import describe_classes, model_figures, model_lines
from jaguar._cli.tables import TableFlags, table_flags
from jaguar._cli.terminal import counted, print_fields, print_json, print_table, show
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._libsvm.source import source_name
from jaguar._models.model import LinearModel
from jaguar._models.summary.table import Summary


@click.command()
@click.argument("model_path", metavar="MODEL", type=MODEL)
@click.option("--top", type=click.IntRange(min=0), default=10, help="Weights for each class.  [default: 10]")
@click.option("--data", type=DATA, help="The training rows, for a table of standard errors.")
@click.option("--weights", metavar="FILE|COLUMN", help="Those rows' weights.")
@click.option("--offset", metavar="FILE|COLUMN", help="Their offsets.")
@click.option("--clusters", metavar="FILE|COLUMN", help="Their clusters, for clustered errors.")
@click.option("--covariance", type=Names("observed", "robust"), help="[default: observed]")
@click.option("--level", type=float, help="Of the intervals.  [default: 0.95]")
@table_flags
@reader_flags
@click.option("--json", "as_json", is_flag=True, help="Print it all as JSON.")
def inspect(model_path: str, top: int, as_json: bool, data: str | None, **flags: Any) -> None:
    """Show a model's settings, how its fit ended, and its largest weights.

    Features are numbered as in the model's files, and named if it was fitted on a table. With --data,
    a table of all the weights, with their standard errors and intervals, takes the place of the largest.

    \b
    Examples:
      jaguar inspect spam.model
      jaguar inspect spam.model --top 100 --json
      jaguar inspect claims.model --data policies.csv --covariance robust
    """
    readers = ReaderFlags.take(flags), TableFlags.take(flags)
    given = [name for name, value in (flags | vars(readers[1])).items() if value is not None]
    refuse_flags(*((data is None, f"--{name} needs --data") for name in given))
    model = LinearModel.load(model_path)
    errors = None if data is None else _standard_errors(model, data, readers, flags)
    weights = [list(_largest_weights(model, output, top)) for output in range(len(model.coef))]
    if as_json:
        print_json(
            model_figures(model)
            | {name: getattr(model, name) for name in ("settings", "multilabel", "has_offset", "intercept")}
            | ({"message": model.message} if model.objective.size else {})
            | {"largest_weights": [weight for output in weights for weight in output]}
            | ({} if errors is None else _summary_figures(errors))
        )
        return
    traits = [f"{counted(model.n_features, 'feature')} numbered from {int(not model.zero_based)}"]
    traits += (describe_classes(model) or ["regression"]) + ["trained with an offset"] * model.has_offset
    fields = {"model": ", ".join(traits)}
    if model.classes is not None:
        fields["labels"] = listed(model.classes.tolist())
    if model._levels and model.feature_names is not None:
        fields["columns"] = ", ".join(
            name + (f" ({counted(len(model._levels[name]), 'level')})" if name in model._levels else "")
            for name in model.feature_names
        )
    fields["settings"] = ", ".join(_settings(model))
    if model.objective.size:
        fields["ending"] = model.message
    print_fields(fields | model_lines(model))
    if errors is None:
        _print_weights(model, weights)
    else:
        show(f"\n{errors}")


def _standard_errors(
    model: LinearModel, data: str, readers: tuple[ReaderFlags, TableFlags], flags: dict[str, Any]
) -> Summary:
    options = {name: flags[name] for name in ("covariance", "level") if flags[name] is not None}
    with rewording(source_name(data)), ExitStack() as stack:
        rows = read_further_rows(
            model,
            data,
            readers,
            stack,
            weights=flags["weights"],
            offset=flags["offset"],
            groups=flags["clusters"],
        )
        return model.summary(*rows.given[:4], clusters=rows.groups and rows.groups.values, **options)


def _summary_figures(summary: Summary) -> dict[str, Any]:
    columns = {name: getattr(summary, name) for name in ("estimate", "std_error", "p_value", "interval")}
    rows = [
        {"name": name} | {key: column[at] for key, column in columns.items()}
        for at, name in enumerate(summary.names)
    ]
    return {"log_likelihood": summary.log_likelihood, "summary": rows}


def _settings(model: LinearModel) -> Iterator[str]:
    """Those that had a part in the fit. Orders read as the flags that give them."""
    unused = ("estimator", "batch") if model.settings.get("method") == COORDINATE_NEWTON else ()
    for name, value in model.settings.items():
        if name == "increasing":
            yield from (_order(model, columns) for columns in value)
        elif name == "smooth":
            yield from (
                f"smooth {_order(model, run).partition(' ')[2]}={strength:g}" for run, strength in value
            )
        elif name == "ranks" and model.classes is not None:
            yield "order " + " < ".join(as_text(model.classes[np.argsort(value)]))
        elif value is not None and name not in unused and (name != "linear_rows" or value):
            yield f"{name} {'for each feature' if isinstance(value, np.ndarray) else value}"


def _order(model: LinearModel, columns: Sequence[int]) -> str:
    for name in model._levels:
        if (levels := [*model._schema.in_order(name)]) in ([*columns], [*columns][::-1]):
            return f"{'increasing' if levels[0] == columns[0] else 'decreasing'} {name}"
    return describe_order(columns, model.zero_based)


def _largest_weights(model: LinearModel, output: int, count: int) -> Iterator[dict[str, Any]]:
    weights = model.coef[output]
    used = np.flatnonzero(weights)
    for column in used[np.argsort(-np.abs(weights[used]), kind="stable")[:count]].tolist():
        yield {
            "class": None
            if model.classes is None or model.shared
            else model.classes[output - len(model.coef)],
            **(
                {"predictor": model._loss.predictor_names[output]}
                if model.classes is None and len(model.coef) > 1
                else {}
            ),
            "feature": column + (not model.zero_based),
            "name": None if model.coef_names is None else model.coef_names[column],
            "weight": float(weights[column]),
        }


def _print_weights(model: LinearModel, weights: list[list[dict[str, Any]]]) -> None:
    labels = output_labels(model)
    rows = [["class" if model.classes is not None else "predictor", "feature", " weight"]]
    for output, (largest, intercept) in enumerate(zip(weights, model.intercept, strict=True)):
        label = "" if labels is None else labels[output]
        for entry in largest:
            feature = f"{entry['feature']}" + ("" if entry["name"] is None else f" {entry['name']}")
            rows.append([label, feature, f"{entry['weight']: .6g}"])
        rows.append([label, "(intercept)", f"{intercept: .6g}"])
    print_table([row[labels is None :] for row in rows])

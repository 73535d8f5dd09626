"""`jaguar inspect`."""

from collections.abc import Iterator, Sequence
from typing import Any

import click
import numpy as np

from jaguar._cli.arguments import MODEL
from jaguar._cli.labels import as_text, listed, output_labels
from jaguar._cli.orders import describe_order
from jaguar._cli.summary import describe_classes, model_figures, model_lines
from jaguar._cli.terminal import counted, print_fields, print_json, print_table
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._models.model import LinearModel


@click.command()
@click.argument("model_path", metavar="MODEL", type=MODEL)
@click.option("--top", type=click.IntRange(min=0), default=10, help="Weights for each class.  [default: 10]")
@click.option("--json", "as_json", is_flag=True, help="Print it all as JSON.")
def inspect(model_path: str, top: int, as_json: bool) -> None:
    """Show a model's settings, how its fit ended, and its largest weights.

    Features are numbered as in the model's files, and named if it was fitted on a table.

    \b
    Examples:
      jaguar inspect spam.model
      jaguar inspect spam.model --top 100 --json
    """
    model = LinearModel.load(model_path)
    weights = [list(_largest_weights(model, output, top)) for output in range(len(model.coef))]
    if as_json:
        print_json(
            model_figures(model)
            | {name: getattr(model, name) for name in ("settings", "multilabel", "has_offset", "intercept")}
            | ({"message": model.message} if model.objective.size else {})
            | {"largest_weights": [weight for output in weights for weight in output]}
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
    _print_weights(model, weights)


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

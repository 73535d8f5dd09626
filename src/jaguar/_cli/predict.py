"""`jaguar predict`."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import click

from jaguar._base.typing import Floats
from jaguar._cli.arguments import DATA, MODEL, ReaderFlags, force_flag, reader_flags, refuse_flags
from jaguar._cli.inputs import load_model, rows_for, scored, warn_of_no_offset
from jaguar._cli.labels import as_text
from jaguar._cli.messages import rewording
from jaguar._cli.outputs import Kind, check_outputs, is_standard_output, open_output, read_head
from jaguar._cli.scores import make_score
from jaguar._cli.tables import TableFlags, as_cell, table_flags
from jaguar._cli.terminal import print_json, show
from jaguar._libsvm.source import source_name
from jaguar._libsvm.tokens import NUMBER
from jaguar._models.model import LinearModel, check_has_probabilities, predictions_from, probabilities_from

_VALUE = re.compile(f"{NUMBER}|-?inf|nan")


@click.command()
@click.argument("data", type=DATA)
@click.argument("model_path", metavar="MODEL", type=MODEL)
@click.argument("output", required=False)
@click.option("--probability", is_flag=True, help="Add each class's probability, under a line of labels.")
@click.option("--decision", is_flag=True, help="Write the decision values in place of the predictions.")
@click.option(
    "--offset", "offset_path", metavar="FILE|COLUMN", help="A number to add to each row's decision values."
)
@click.option("--json", "as_json", is_flag=True, help="Report more scores, as JSON.")
@force_flag
@table_flags
@reader_flags
def predict(
    data: str,
    model_path: str,
    output: str | None,
    probability: bool,
    decision: bool,
    offset_path: str | None,
    as_json: bool,
    force: bool,
    **flags: Any,
) -> None:
    """Predict each row of a LIBSVM file or a table, and report the accuracy or error.

    DATA may be of any size, a folder, a quoted pattern, or - for standard input. Its rows need no labels.
    A table's columns are found by name.
    Without OUTPUT, the predictions go to standard output and the report to standard error; or with --json,
    only the report is printed.

    \b
    Examples:
      jaguar predict test.svm spam.model predictions.txt
      jaguar predict test.svm spam.model --json
      jaguar predict quotes.csv claims.model prices.txt
      zcat test.svm.gz | jaguar predict - spam.model --probability | head
    """
    if output is None and (probability or decision or not as_json):
        output = "-"
    refuse_flags(
        (probability and decision, "give --probability or --decision, not both"),
        (data == offset_path == "-", "standard input cannot be both DATA and --offset"),
    )
    model = load_model(model_path)
    if probability:
        check_has_probabilities(model)
    kind = Kind("a file of such predictions", partial(_holds_predictions, model))
    inputs = {"DATA": data, "MODEL": model_path, "--offset": offset_path}
    check_outputs({"OUTPUT": (output, kind)}, inputs, force)

    score = make_score(model, detailed=as_json)
    with ExitStack() as stack:
        reader, tables = ReaderFlags.take(flags), TableFlags.take(flags)
        blocks, offset, table = rows_for(model, data, reader, tables, offset_path, stack)
        if model.has_offset and offset is None:
            warn_of_no_offset("--offset")
        spell = as_text if table is None else _as_cells
        stack.enter_context(rewording(source_name(data)))
        file = None if output is None else stack.enter_context(open_output(output))
        for y, scores in scored(model, blocks, offset, data):
            if file is not None:
                lines = _numbers(scores) if decision else _predictions(model, scores, probability, spell)
                if probability and not score.rows and model.classes is not None:
                    lines.insert(0, " ".join(["labels", *spell(model.classes)]))
                file.write("\n".join([*lines, ""]).encode())
            score.add(y, scores)
    score.warn_of_labels(source_name(data))
    is_aside = output is not None and is_standard_output(output)
    if as_json:
        print_json(score.figures(), err=is_aside)
    else:
        show(str(score), err=is_aside)


def _as_cells(labels: Any) -> list[str]:
    return as_text(labels) if labels.dtype.kind in "biuf" else [*map(as_cell, as_text(labels))]


def _predictions(
    model: LinearModel, scores: Floats, probability: bool, spell: Callable[[Any], list[str]]
) -> list[str]:
    predictions = predictions_from(model, scores)
    if model.multilabel and model.classes is not None:
        lines = [",".join(spell(model.classes[row > 0])) for row in predictions]
    else:
        lines = spell(predictions)
    if not probability:
        return lines
    return list(map(" ".join, zip(lines, _numbers(probabilities_from(model, scores)), strict=True)))


def _numbers(values: Floats) -> list[str]:
    return [" ".join(map(repr, row)) for row in values.reshape(len(values), -1).tolist()]


def _holds_predictions(model: LinearModel, path: str) -> bool:
    """Whether the file has probabilities, one number a line, or this model's labels or decision values."""
    lines = read_head(path).decode(errors="replace").splitlines()
    if lines[0].startswith("labels "):
        return all(_VALUE.fullmatch(line.rstrip().rpartition(" ")[2]) for line in lines[1:])
    labels = set() if model.classes is None else {*as_text(model.classes), *_as_cells(model.classes)}

    def is_prediction(line: str) -> bool:
        names = line.split(",") if model.multilabel else [line]
        if (model.multilabel and not line) or len(labels.intersection(names)) == len(names):
            return True
        values = line.split(" ")
        return len(values) in (1, len(model.coef)) and all(map(_VALUE.fullmatch, values))

    return all(map(is_prediction, lines))

"""`jaguar predict`."""

import warnings
from typing import Any

import click
from numpy.typing import NDArray

from jaguar._base.status import Status
from jaguar._cli.arguments import INPUT, MODEL, ReaderFlags, reader_flags
from jaguar._cli.outputs import check_outputs, open_output
from jaguar._cli.scoring import Score, scored_blocks
from jaguar._libsvm.source import source_name
from jaguar._models.model import LinearModel, check_has_probabilities, predictions_from, probabilities_from


@click.command()
@click.argument("data", type=INPUT)
@click.argument("model_path", metavar="MODEL", type=MODEL)
@click.argument("output", default="-")
@click.option("--probability", is_flag=True, help="Add each class's probability, under a line of labels.")
@reader_flags
def predict(data: str, model_path: str, output: str, probability: bool, **flags: Any) -> None:
    """Predict each row of a LIBSVM file, and report the accuracy or error.

    DATA may be of any size, or - for standard input. Without OUTPUT, the predictions go to standard
    output and the report to standard error.

    \b
    Examples:
      jaguar predict test.svm spam.model predictions.txt
      zcat test.svm.gz | jaguar predict - spam.model --probability | head
    """
    model = load_model(model_path)
    if probability:
        check_has_probabilities(model)
    check_outputs({"OUTPUT": output}, {"DATA": data, "MODEL": model_path})
    score = Score(model)
    with open_output(output) as file:
        for y, scores in scored_blocks(data, model, ReaderFlags.take(flags)):
            lines = _as_text(predictions_from(model, scores))
            if probability:
                shares = probabilities_from(model, scores).tolist()
                lines = [" ".join([label, *map(repr, row)]) for label, row in zip(lines, shares, strict=True)]
                if not score.rows and model.classes is not None:
                    lines.insert(0, " ".join(["labels", *_as_text(model.classes)]))
            file.write("\n".join([*lines, ""]).encode())
            score.add(y, scores)
        if not score.rows:
            raise ValueError(f"{source_name(data)} has no rows")
        file.flush()
    click.echo(str(score), err=output == "-")


def load_model(path: str) -> LinearModel:
    model = LinearModel.load(path)
    if model.status == Status.UNFINISHED:
        warnings.warn(f"{path} comes from a training that was interrupted", stacklevel=1)
    return model


def _as_text(values: NDArray[Any]) -> list[str]:
    """Numbers as a LIBSVM file has them: whole ones without a point."""
    if values.dtype.kind in "bf":
        return [repr(value).removesuffix(".0") for value in values.astype(float).tolist()]
    return [str(value) for value in values.tolist()]

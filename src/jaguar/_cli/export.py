"""`jaguar export`."""

import click

from jaguar._cli.arguments import MODEL, Names, force_flag
from jaguar._cli.inputs import load_model
from jaguar._cli.outputs import Kind, check_outputs, open_output
from jaguar._models.liblinear import is_liblinear
from jaguar._models.liblinear_export import write_liblinear


@click.command()
@click.argument("model_path", metavar="MODEL", type=MODEL)
@click.argument("output")
@click.option("--format", type=Names("liblinear"), default="liblinear", expose_value=False, help="Of OUTPUT.")
@click.option(
    "--one-based", is_flag=True, help="Export a zero-based model, for data with indices raised by 1."
)
@force_flag
def export(model_path: str, output: str, one_based: bool, force: bool) -> None:
    """Write a model for another predictor.

    OUTPUT may be - for standard output. A model that the format cannot express is refused.

    \b
    Example:
      jaguar export spam.model spam.txt --format liblinear
    """
    model = load_model(model_path)
    if model.zero_based and not one_based:
        raise ValueError(
            f"{model_path} was trained on zero-based indices, which LIBLINEAR's format cannot express; "
            "if the data to predict has each index raised by 1, pass --one-based"
        )
    check_outputs({"OUTPUT": (output, Kind("a LIBLINEAR model", is_liblinear))}, {"MODEL": model_path}, force)
    with open_output(output) as file:
        write_liblinear(model, file)

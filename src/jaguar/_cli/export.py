"""`jaguar export`."""

import json
import os
from typing import Any, BinaryIO

import click

from jaguar._cli.arguments import MODEL, Names, force_flag, refuse_flags
from jaguar._cli.inputs import load_model
from jaguar._cli.outputs import Kind, check_outputs, open_output, read_head
from jaguar._cli.terminal import for_json
from jaguar._models.liblinear import is_liblinear
from jaguar._models.liblinear_export import write_liblinear
from jaguar._models.model import LinearModel
from jaguar._problem.links import IDENTITY, LOG, LOGIT, SHARE, SOFTMAX

_JSON_FORMAT = "jaguar linear model"
_KINDS = {
    "liblinear": Kind("a LIBLINEAR model", is_liblinear),
    "onnx": Kind("an exported ONNX model", lambda path: b"\x12\x08jaguar-c" in read_head(path)[:16]),
    "json": Kind("an exported JSON model", lambda path: _JSON_FORMAT.encode() in read_head(path)[:64]),
}
_LINKS = {IDENTITY: "identity", LOG: "log", LOGIT: "logit", SHARE: "logit", SOFTMAX: "softmax"}


@click.command()
@click.argument("model_path", metavar="MODEL", type=MODEL)
@click.argument("output")
@click.option("--format", "form", type=Names(*_KINDS), help="[default: by .onnx or .json, or else liblinear]")
@click.option("--sparse", is_flag=True, help="For ONNX: take the arrays of a CSR matrix.")
@click.option(
    "--one-based", is_flag=True, help="For LIBLINEAR: export a zero-based model, for indices raised by 1."
)
@force_flag
def export(
    model_path: str, output: str, form: str | None, sparse: bool, one_based: bool, force: bool
) -> None:
    """Write a model for another predictor.

    OUTPUT may be - for standard output. A model that the format cannot express is refused.

    \b
    Examples:
      jaguar export spam.model spam.txt --format liblinear
      jaguar export spam.model spam.onnx --sparse
      jaguar export claims.model - --format json
    """
    suffix = os.path.splitext(output)[1].lower()[1:]
    form = form or (suffix if suffix in ("onnx", "json") else "liblinear")
    refuse_flags(
        (sparse and form != "onnx", "--sparse needs --format onnx"),
        (one_based and form != "liblinear", "--one-based needs --format liblinear"),
    )
    model = load_model(model_path)
    if form == "liblinear" and model.zero_based and not one_based:
        raise ValueError(
            f"{model_path} was trained on zero-based indices, which LIBLINEAR's format cannot express; "
            "if the data to predict has each index raised by 1, pass --one-based"
        )
    check_outputs({"OUTPUT": (output, _KINDS[form])}, {"MODEL": model_path}, force)
    with open_output(output) as file:
        if form == "onnx":
            file.write(model.to_onnx(sparse).SerializeToString())
        else:
            (_write_json if form == "json" else write_liblinear)(model, file)


def _write_json(model: LinearModel, file: BinaryIO) -> None:
    loss, schema = model._loss, model._schema
    is_binary_softmax = loss.link is SOFTMAX and len(model.coef) == 1
    about: dict[str, Any] = {
        "format": _JSON_FORMAT,
        "version": 1,
        "loss": loss.name,
        "link": "logit" if is_binary_softmax else _LINKS.get(loss.link),
        "classes": model.classes,
        **{name: model.settings.get(name) for name in ("ranks", "tie_order")},
        **{name: getattr(model, name) for name in ("multilabel", "has_offset", "zero_based", "shared")},
        "predictors": loss.predictor_names or None,
        "feature_names": model.feature_names,
        "levels": schema.levels,
        "coef_names": model.coef_names,
        "intercept": model.intercept,
    }
    content = for_json(about) | {"coef": model.coef.tolist()}
    file.write(json.dumps(content, allow_nan=False, default=str).encode() + b"\n")

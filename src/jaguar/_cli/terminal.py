"""What the commands print: results on standard output, and the rest on standard error."""

import json
import math
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np

from jaguar._base.atomic import naming_errors

STANDARD_OUTPUT = "standard output"
# Characters that end a line, command a terminal, turn the direction of text or cannot be encoded.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: str) -> str:
    """Labels and names come from files, so a control character in one is shown, and not obeyed."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def tell(message: str) -> None:
    click.echo(f"jaguar: {plain(' '.join(message.split()))}", err=True)


def show(text: str = "", err: bool = False) -> None:
    with naming_errors("standard error" if err else STANDARD_OUTPUT):
        click.echo(text, err=err)


def shows_progress() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def print_fields(fields: Mapping[str, str]) -> None:
    width = max(map(len, fields)) + 1
    for name, text in fields.items():
        show(plain(f"{name + ':':<{width}} {text}"))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Columns of text, after a blank line."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    show("".join("\n" + "   ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


def print_json(figures: Mapping[str, Any], err: bool = False) -> None:
    show(json.dumps(for_json(figures), indent=2, default=str), err)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}{'es' if noun.endswith('s') else 's'}"


def for_json(value: Any) -> Any:
    """JSON has no infinity and no NaN, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

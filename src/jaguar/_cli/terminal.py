"""What the commands print: results on standard output, and the rest on standard error."""

import sys
from collections.abc import Mapping

import click

INTERRUPTED = 130  # as if SIGINT had ended the process


def tell(message: str) -> None:
    click.echo(f"jaguar: {' '.join(message.split())}", err=True)


def shows_progress() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def print_fields(fields: Mapping[str, str]) -> None:
    width = max(map(len, fields)) + 1
    for name, text in fields.items():
        click.echo(f"{name + ':':<{width}} {text}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}{'es' if noun.endswith('s') else 's'}"

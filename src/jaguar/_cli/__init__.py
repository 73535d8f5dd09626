"""The `jaguar` command."""

import errno
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from jaguar import __version__
from jaguar._cli.compare.command import compare
from jaguar._cli.demo import demo
from jaguar._cli.export import export
from jaguar._cli.inspect import inspect
from jaguar._cli.messages import explain
from jaguar._cli.predict import predict
from jaguar._cli.signals import StopSignals
from jaguar._cli.terminal import STANDARD_OUTPUT, tell
from jaguar._cli.train import train
from jaguar_c import kernels


@click.group(commands=[demo, train, predict, inspect, export, compare], invoke_without_command=True)
@click.version_option(__version__, message=f"jaguar %(version)s ({kernels.active()} kernels)")
@click.pass_context
def jaguar(context: click.Context) -> None:
    """Train linear models on LIBSVM files and tables, from the loss's values alone.

    \b
    Examples:
      jaguar demo
      jaguar train train.svm spam.model --test test.svm
      jaguar predict test.svm spam.model predictions.txt
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Runs a command. A user's mistake gets one line, and no traceback."""
    # Given a list, click leaves patterns alone on Windows too.
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a label that the encoding lacks
    with warnings.catch_warnings(), StopSignals() as signals:
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # those are for a library's developers
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            status = jaguar.main(
                arguments, "jaguar", standalone_mode=False, help_option_names=["-h", "--help"]
            )
        except (click.Abort, KeyboardInterrupt) as stop:
            with suppress(OSError):  # The terminal may be what was lost.
                tell("; ".join(["interrupted", *getattr(stop.__context__, "__notes__", [])]))
            status = signals.status
        except (click.ClickException, OSError, ValueError, MemoryError, ImportError) as error:
            if not _is_closed_pipe(error):
                tell(f"error: {explain(error, arguments)}")
            if getattr(error, "filename", None) == STANDARD_OUTPUT:
                with suppress(OSError):  # or Python's own flush at exit would fail too
                    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = getattr(error, "exit_code", 1)
    sys.exit(status or 0)


def _is_closed_pipe(error: Exception) -> bool:
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename == STANDARD_OUTPUT
    return isinstance(error, BrokenPipeError)

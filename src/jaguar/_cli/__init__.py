"""The `jaguar` command."""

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
from jaguar._cli.predict import predict
from jaguar._cli.terminal import INTERRUPTED, tell
from jaguar._cli.train import train
from jaguar._libsvm import OptionError
from jaguar_c import kernels

_FLAGS = {
    "zero_based": "--zero-based",
    "max_features": "--max-features",
    "max_line_bytes": "--max-line-bytes",
}


@click.group(commands=[demo, train, predict, export, compare], invoke_without_command=True)
@click.version_option(__version__, message=f"jaguar %(version)s ({kernels.active()} kernels)")
@click.pass_context
def jaguar(context: click.Context) -> None:
    """Train linear models on LIBSVM files, from the loss's values alone.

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
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # those are for a library's developers
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            status = jaguar.main(
                arguments, "jaguar", standalone_mode=False, help_option_names=["-h", "--help"]
            )
            sys.stdout.flush()
        except (click.Abort, KeyboardInterrupt):
            tell("interrupted")
            status = INTERRUPTED
        except BrokenPipeError:
            with suppress(OSError):  # or Python's own flush at exit would fail too
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = 1
        except (click.ClickException, OSError, ValueError, MemoryError) as error:
            tell(f"error: {_explain(error)}")
            status = getattr(error, "exit_code", 1)
    sys.exit(status or 0)


def _explain(error: Exception) -> str:
    match error:
        case click.UsageError(ctx=click.Context(command_path=command)):
            return f"{error.format_message().rstrip('.')} (see '{command} --help')"
        case click.ClickException():
            return error.format_message()
        case OptionError(option=option) if option in _FLAGS:
            return error.with_flag(_FLAGS[option])
        case OptionError():
            return f"{error.problem}; a model here takes one label for each row"
        case OSError(filename=str(name), strerror=str(cause)):
            return f"{name}: {cause}"
        case MemoryError():
            return f"out of memory: {error}" if str(error) else "out of memory"
    return str(error)

"""Words errors and warnings for the command line, where options are flags and data has a file name."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import click

from jaguar._libsvm import OptionError

_READER_FLAGS = ("zero_based", "max_features", "max_line_bytes")
# The library's messages name keywords. Those that are also plain words count only in these phrases.
_SETTING = re.compile(r"\b(loss|task|method|step)='([\w-]+)'|the (method) '([\w-]+)'")
_KEYWORD = re.compile(
    r"(?<![\w./'-])(?:max_(?:iter|evals|time)|class_weight|l1_ratio|sample_weight)\b(?![/'-]|\.\w)"
    r"|(?:(?<=[Rr]aise )|(?<=Set )|(?<=alpha or ))(?:alpha|tol)\b"
    r"|^(?:alpha|tol|power|delta|quantile|offset|tau|momentum)(?= must )"
    r"|`(?:memory|estimator|batch|tau|step|momentum|noise)`"
)
_COUNT = re.compile(r"must have an entry for each of ([\d,]+) rows, but its shape is \((\d+),\)")
_ARRAY = re.compile(r"\b[Xy](?= has )|(?<= not in )y\b|(?<=scale of )X and y\b|(?<= of )X\b")
_PHRASES = {
    "Monotone names": "--increasing or --decreasing names",
    "covariance='robust'": "--covariance robust",
    "alpha=0 gives": "--alpha 0 gives",
    "l1_ratio=0": "--l1-ratio 0",
    "smooth names": "--smooth names",
    "Make it categorical": "Name it in --categorical",
    ", or set the weight's sign with bounds": "",
}
_PHRASE = re.compile("|".join(map(re.escape, _PHRASES)))

_LIBLINEAR_SOLVERS = {
    **dict.fromkeys(["0", "7"], "--loss logistic"),
    **dict.fromkeys(["1", "2"], "--loss squared-hinge"),
    "3": "--loss hinge",
    "4": "--loss multinomial, which is nearest",
    "5": "--loss squared-hinge --l1-ratio 1",
    "6": "--loss logistic --l1-ratio 1",
    **dict.fromkeys(["11", "12"], "--loss squared-error"),
    "13": "--loss pinball",
}
_LIBLINEAR_FLAGS = {
    "-s": "use --loss, and --l1-ratio 1 for an L1 penalty",
    "-B": "use --intercept, which is the default, or --no-intercept",
    "-R": "--intercept, which is the default, has no penalty",
    "-v": "use --cv",
    "-w": "use --class-weight LABEL=WEIGHT,...",
    "-W": "use --weights",
    "-e": "use --tol",
    "-p": "use --loss huber with --delta, which is nearest",
    "-b": "use --probability",
    **dict.fromkeys(["-m", "-n"], "use --jobs"),
    "-q": "nothing is printed while the work runs, unless to a terminal; --json gives a report for programs",
}


def explain(error: Exception, arguments: Sequence[str]) -> str:
    match error:
        case click.UsageError(ctx=click.Context(command_path=command)):
            return f"{_explain_usage(error, arguments)} (see '{command} --help')"
        case click.ClickException():
            return error.format_message()
        case OptionError(option=option) if option in _READER_FLAGS:
            return error.with_flag(_flag(option))
        case OptionError():
            return f"{error.problem}; a model takes one label for each row, unless trained with --multilabel"
        case OSError(filename=str(name), strerror=str(cause)):
            return f"{name}: {cause}"
        case MemoryError():
            return f"out of memory: {error}" if str(error) else "out of memory"
    return str(error)


def reworded(message: str, data: str) -> str:
    """A message of the library, with flags for its keywords and `data` for its arrays."""
    message = _PHRASE.sub(lambda found: _PHRASES[found[0]], message)
    message = _KEYWORD.sub(lambda found: _flag(found[0].strip("`")), message)
    message = _SETTING.sub(lambda found: "--" + " ".join(filter(None, found.groups())), message)
    message = _COUNT.sub(
        lambda found: (
            f"has {int(found[2]):,} numbers, and {data} has {found[1]} rows; there must be one for each"
        ),
        message,
    )
    return _ARRAY.sub(lambda _: data, message)


@contextmanager
def rewording(data: str) -> Iterator[None]:
    """Rewords the errors and the warnings of the library's functions."""
    show = warnings.showwarning
    warnings.showwarning = lambda message, *rest, **more: show(reworded(str(message), data), *rest, **more)
    try:
        yield
    except (ValueError, MemoryError) as error:
        if type(error) not in (ValueError, MemoryError):
            raise
        raise type(error)(reworded(str(error), data)) from error
    finally:
        warnings.showwarning = show


def _flag(keyword: str) -> str:
    return "--weights" if keyword == "sample_weight" else f"--{keyword.replace('_', '-')}"


def _explain_usage(error: click.UsageError, arguments: Sequence[str]) -> str:
    message = error.format_message().rstrip(".")
    if isinstance(error, click.NoSuchOption) and (flag := error.option_name) in _LIBLINEAR_FLAGS:
        solver = re.search(r"(?:^| )-s ?(\d+)", " ".join(arguments)) if flag == "-s" else None
        if solver and solver[1] in _LIBLINEAR_SOLVERS:
            return f"-s {solver[1]} is LIBLINEAR's flag; use {_LIBLINEAR_SOLVERS[solver[1]]}"
        return f"{flag} is LIBLINEAR's flag; {_LIBLINEAR_FLAGS[flag]}"
    if isinstance(error, click.BadParameter) and error.param is not None and error.param.name == "cost":
        return f"{message}; LIBLINEAR's -C without a number is --search"
    if message.startswith("Got unexpected extra argument"):
        return f"{message}; a pattern for DATA goes in quotes, so that the shell leaves it whole"
    return message

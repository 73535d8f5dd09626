"""Warnings that point at the user's own line, from any depth of the package."""

import inspect
import warnings

_OURS = ("jaguar", "contextlib")  # which stands between a caller and its context manager


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Python shows a warning once for each line that it names, so one of ours would hide the later ones."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)

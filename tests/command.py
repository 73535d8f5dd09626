"""Runs the `jaguar` command."""

import sys
from typing import NamedTuple

import pytest

from jaguar._cli import main

IN_A_PROCESS = [sys.executable, "-m", "jaguar"]


class Ending(NamedTuple):
    status: int
    out: str
    err: str


def run_command(capsys, line):
    with pytest.raises(SystemExit) as ending:
        main(line.split())
    return Ending(ending.value.code, *capsys.readouterr())

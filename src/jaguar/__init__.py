"""Optimisation from function values alone."""

from jaguar._libsvm import load_libsvm, save_libsvm
from jaguar._sets import Box, L1Ball, L2Ball, LpBall, Simplex
from jaguar._status import ConvergenceWarning, Status

__all__ = [
    "Box",
    "ConvergenceWarning",
    "L1Ball",
    "L2Ball",
    "LpBall",
    "Simplex",
    "Status",
    "load_libsvm",
    "save_libsvm",
]

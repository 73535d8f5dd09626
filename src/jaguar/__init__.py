"""Optimisation from function values alone."""

from jaguar._blackbox.gradient import JaguarGradient
from jaguar._blackbox.optimizer import Optimizer
from jaguar._libsvm import load_libsvm, save_libsvm
from jaguar._linear.losses import Huber, Pinball
from jaguar._linear.noise import Gaussian, Rounding
from jaguar._linear.problem import LinearProblem
from jaguar._minimize import minimize
from jaguar._models.fit import fit
from jaguar._models.model import LinearModel
from jaguar._scipy import scipy_method
from jaguar._sets import Box, L1Ball, L2Ball, LpBall, Simplex
from jaguar._status import ConvergenceWarning, Status

__version__ = "0.1.0"

__all__ = [
    "Box",
    "ConvergenceWarning",
    "Gaussian",
    "Huber",
    "JaguarGradient",
    "L1Ball",
    "L2Ball",
    "LinearModel",
    "LinearProblem",
    "LpBall",
    "Optimizer",
    "Pinball",
    "Rounding",
    "Simplex",
    "Status",
    "fit",
    "load_libsvm",
    "minimize",
    "save_libsvm",
    "scipy_method",
]

# Pickles then name these by their public paths, which never change.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name

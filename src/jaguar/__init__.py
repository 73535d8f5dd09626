"""Optimisation from function values alone."""

from jaguar._base.status import ConvergenceWarning, Status
from jaguar._blackbox.gradient import JaguarGradient
from jaguar._blackbox.optimizer import Optimizer
from jaguar._constraints.linear import Monotone
from jaguar._constraints.sets import Box, L1Ball, L2Ball, LpBall, Simplex
from jaguar._libsvm import load_libsvm, save_libsvm
from jaguar._libsvm.lazy import open_libsvm
from jaguar._minimize import least_squares, minimize
from jaguar._models.fit import fit
from jaguar._models.model import LinearModel
from jaguar._models.paths.fit_path import fit_path
from jaguar._problem.linear_problem import LinearProblem
from jaguar._problem.losses import Huber, Pinball, Tweedie
from jaguar._problem.noise import Gaussian, Rounding
from jaguar._problem.users_loss import Loss
from jaguar._scipy import scipy_method

__version__ = "0.2.0"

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
    "Loss",
    "LpBall",
    "Monotone",
    "Optimizer",
    "Pinball",
    "Rounding",
    "Simplex",
    "Status",
    "Tweedie",
    "fit",
    "fit_path",
    "least_squares",
    "load_libsvm",
    "minimize",
    "open_libsvm",
    "save_libsvm",
    "scipy_method",
]

# Pickles then name these by their public paths, which never change.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name

"""The Newton step for any Hessian: several predictors, shared parameters, or a penalty that couples weights.

The intercepts and the shared parameters have no penalty and no limit, so they are eliminated, and the step is
found in the reduced quadratic of the features' weights.
"""

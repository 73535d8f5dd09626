"""A Newton step along w itself, whose image X @ w is at hand.

A loss like the logistic bends most at the rows whose predictions are small, so the model is flatter along w
than its coordinates show. A sweep then leaves the same share of that error each time.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from jaguar_c.prox_newton.penalty cimport NONE, Penalty, support_size

# A longer step, early in a run, scales up the other errors too, and costs more sweeps than it saves.
cdef double MOST_GROWTH = 0.02
# Centring cancels, and what is left of constant predictions is rounding error.
cdef double LEAST_SPREAD = 1e-8


def rescale(
    Penalty penalty, double[::1] w, const int64_t[::1] support, const double[::1] predictions,
    const double[::1] slopes, const double[::1] curvatures, double[::1] shift, double least_gain,
):
    """Scales `w` to the model's minimum, with any intercept at its best, and returns the model's fall.

    The model is taken at `predictions`, and X @ w is predictions + `shift`, before and after. Nothing
    changes under a constraint, for a long step, or for less than `least_gain`.
    Outside the `support`, w is 0.
    """
    cdef Py_ssize_t i, j, k, m = shift.shape[0], d = penalty.n_features, count = support_size(support, d)
    if not m == predictions.shape[0] == slopes.shape[0] == curvatures.shape[0] or w.shape[0] < d:
        raise ValueError("there must be an entry for each row and feature")
    if penalty.lower != NULL or penalty.coupling != NONE:
        return 0.0
    cdef bint has_intercept = w.shape[0] > d, is_whole = support is None
    cdef double z, row_slope, weight = 1, size = 0, square = 0
    cdef double slope = 0, curvature = 0, cross = 0, total_slope = 0, total_curvature = 0, centre = 0
    with nogil:
        for i in range(m):
            z, row_slope = predictions[i] + shift[i], slopes[i] + curvatures[i] * shift[i]
            slope, curvature = slope + row_slope * z, curvature + curvatures[i] * z * z
            cross += curvatures[i] * z
            total_slope, total_curvature = total_slope + row_slope, total_curvature + curvatures[i]
        for k in range(count):
            j = k if is_whole else support[k]
            if penalty.weights != NULL:
                weight = penalty.weights[j]
            size, square = size + weight * fabs(w[j]), square + weight * w[j] * w[j]
    if has_intercept:
        centre = cross / total_curvature
        slope -= centre * total_slope
        curvature = max(curvature - centre * cross, LEAST_SPREAD * curvature)
    slope += penalty.l1 * size + penalty.l2 * square
    curvature += penalty.l2 * square + 1e-300
    cdef double growth = -slope / curvature, gain = -growth * slope / 2
    if not (fabs(growth) <= MOST_GROWTH and gain > least_gain):
        return 0.0
    with nogil:
        for i in range(m):
            shift[i] += growth * (predictions[i] + shift[i] - centre)
        for k in range(count):
            j = k if is_whole else support[k]
            w[j] += growth * w[j]
        if has_intercept:
            w[d] += growth * (w[d] - centre)
    return gain

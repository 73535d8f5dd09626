"""Algorithms 3, 4 and 5 of Veprikov, Bogdanov, Minashkin and Beznosikov, as state machines.

An oracle reads the estimator's probe number `answered`, and gives `answer` its slope. When the step
has all its slopes, the method moves and plans the next.
"""

cimport cython
from libc.math cimport isfinite, pow

from jaguar_c.first_order.estimators cimport plan
from jaguar_c.first_order.iterate cimport estimate_at

# v grows as 1 / decay, and x loses as many digits.
cdef double LEAST_DECAY = 1e-4
cdef int64_t TIDIES_PER_REBUILD = 8


@cython.final
cdef class Schedule:
    """scale / (k + offset)^power, or a function of k that returns no negative number."""

    def __init__(self, double scale=0, double offset=1, double power=0, function=None):
        self.scale, self.offset, self.power, self.function = scale, offset, power, function

    cdef double called_at(self, int64_t k) except -1 with gil:
        return self.function(k)

    cdef inline double at(self, int64_t k) except -1 nogil:
        if self.function is not None:
            return self.called_at(k)
        if self.power == 0:
            return self.scale
        return self.scale / (k + self.offset if self.power == 1 else pow(k + self.offset, self.power))


cdef class Method:
    def __init__(
        self, Set set, Estimator estimator, Schedule gamma, Schedule eta=None, double intercept_curvature=1
    ):
        if estimator.size != set.iterate.size:
            raise ValueError("the estimator does not fit the iterate")
        self.set, self.iterate, self.lazy = set, set.iterate, set.lazy
        self.estimator, self.gamma, self.eta, self.damping = estimator, gamma, eta, 1
        self.intercept_step = 1 / (4 * intercept_curvature)
        # Tidying costs O(m + d), which this spreads to less than one operation a probe.
        self.tidy_period = self.until_tidy = 1 + 4 * (self.iterate.n_rows + estimator.size) // estimator.batch
        plan(estimator)
        if estimator.is_warm:
            set.restart()

    cdef int step(self) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int answer(self, double slope) except -1 nogil:
        self.estimator.slopes[self.answered] = slope
        if self.answered + 1 < self.estimator.count:
            self.answered += 1
            return 0
        if self.estimator.is_warm:
            self.step()
            self.k += 1
            self.until_tidy -= 1
            if self.until_tidy <= 0:
                self.tidy()
        else:
            self.start()
        self.answered = 0
        plan(self.estimator)
        return 0

    cdef void start(self) noexcept nogil:
        """h = g = the first sweep."""
        cdef Py_ssize_t j
        for j in range(self.estimator.size):
            if isfinite(self.estimator.slopes[j]):
                self.lazy.coordinates[j].memory = self.estimator.slopes[j]
        self.estimator.is_warm = True
        self.set.restart()

    cdef void tidy(self) noexcept nogil:
        self.iterate.fold()
        if self.k % (TIDIES_PER_REBUILD * self.tidy_period) == 0:
            self.iterate.rebuild()
            self.set.recount()
        self.until_tidy = self.tidy_period

    def state(self):
        return {
            "k": self.k,
            "answered": self.answered,
            "damping": self.damping,
            "iterate": self.iterate.state(),
            "set": self.set.state(),
            "estimator": self.estimator.state(),
        }

    def restore(self, state):
        self.iterate.restore(state["iterate"])
        self.set.restore(state["set"])
        self.estimator.restore(state["estimator"])
        if not 0 <= state["answered"] < self.estimator.count:
            raise ValueError("more probes are answered than were asked")
        self.k, self.answered, self.damping = state["k"], state["answered"], state["damping"]
        self.until_tidy = self.tidy_period - self.k % self.tidy_period


@cython.final
cdef class FrankWolfe(Method):
    """Algorithm 3."""

    cdef int step(self) except -1 nogil:
        cdef double gamma = self.damping * self.gamma.at(self.k)
        self.estimator.absorb(self.set, 0)  # h = JAGUAR(x, h)
        self.set.move(gamma)  # s = argmin <s, h>; x += gamma (s - x)
        _descend_intercept(self, _free_step(self, 1))
        return 0


@cython.final
cdef class GradientDescent(Method):
    """Algorithm 4. The intercept's step is `intercept_factor` times gamma."""

    cdef double intercept_factor

    def __init__(self, Set set, Estimator estimator, Schedule gamma, double intercept_factor=1):
        super().__init__(set, estimator, gamma)
        self.intercept_factor = intercept_factor

    cdef int step(self) except -1 nogil:
        cdef double gamma = self.damping * self.gamma.at(self.k)
        self.estimator.absorb(self.set, 0)  # h = JAGUAR(x, h)
        self.set.move(gamma)  # x -= gamma h
        _descend_intercept(self, self.intercept_factor * gamma)
        return 0


@cython.final
cdef class StochasticFrankWolfe(Method):
    """Algorithm 5. It keeps g as h + decay * v, so that g = (1 - eta) g + eta rho changes one entry."""

    cdef int step(self) except -1 nogil:
        cdef double gamma = self.damping * self.gamma.at(self.k), eta = self.eta.at(self.k)
        self.lazy.decay *= 1 - eta
        if self.lazy.decay < LEAST_DECAY:
            self.iterate.fold_decay()
            self.set.recount()
        # With delta the change in h, rho = (old h) + d delta, so g - h gains (eta d - 1) delta.
        self.estimator.absorb(self.set, (eta * self.estimator.leverage - 1) / self.lazy.decay)
        self.set.move(gamma)  # s = argmin <s, g>; x += gamma (s - x)
        _descend_intercept(self, _free_step(self, eta))
        return 0


cdef inline double _free_step(Method method, double eta) noexcept nogil:
    """Gradient descent's step for the intercept, which no set holds. g lags 1 / eta steps behind."""
    if method.iterate.size == method.lazy.n_features:
        return 0
    return method.intercept_step * min(eta, <double>method.estimator.batch / method.estimator.size)


cdef inline void _descend_intercept(Method method, double step) noexcept nogil:
    cdef Lazy *lazy = method.lazy
    if method.iterate.size > lazy.n_features:
        lazy.margins.intercept -= step * estimate_at(lazy, &lazy.coordinates[lazy.n_features])

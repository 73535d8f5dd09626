"""Serves a point oracle many requests in a row, where a return to Python would cost more than a call."""

from time import perf_counter

cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class CallLoop:
    """`points` and `values` record the requests that were served, also after an exception."""

    cdef readonly list points, values
    cdef object fun, convert
    cdef tuple args

    def __init__(self, fun, tuple args, convert):
        self.fun, self.args, self.convert, self.points, self.values = fun, args, convert, [], []

    def serve(self, oracle, list answers, guard, double calls, double steps, double deadline):
        """Asks for fewer than `calls` values, and takes at most `steps` steps.

        It ends early once a probe fails. If it ends within a request, `answers` has the values so far.
        """
        cdef Py_ssize_t row, count
        cdef int64_t served = 0
        ask, tell, open_guard = oracle.ask, oracle.tell, guard.open
        while served < steps and not oracle.failures:
            points = ask()
            count = len(points)
            if not count or len(self.values) + count >= calls:
                return
            given = points.copy()  # which the function may change or keep
            open_guard()
            for row in range(count):
                value = self.fun(given[row], *self.args) if self.args else self.fun(given[row])
                answers.append(float(value) if isinstance(value, float) else self.convert(value))
                if perf_counter() >= deadline:
                    return
            guard.is_open = False
            tell(answers)
            self.points.append(points)
            self.values.extend(answers)
            del answers[:]
            served += 1

"""The compiled part of the LIBSVM reader and writer. Every long loop runs without the GIL."""

from cpython.buffer cimport PyBuffer_FillInfo
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport isnan
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from jaguar_c.matrix.types cimport index_t

import numpy as np


cdef extern from "libsvm/powers.h":
    void libsvm_compute_powers()

cdef extern from "libsvm/reallocate.h" nogil:
    void *libsvm_reallocate(void *memory, size_t size)

cdef extern from "libsvm/rows.h":
    ctypedef struct libsvm_rows:
        int64_t count
        int64_t *label_starts
        double *labels
        int64_t *query_ids
        int64_t *entry_starts
        int64_t *indices
        double *values

cdef extern from "libsvm/parse.h" nogil:
    enum:
        LIBSVM_PADDING
        LIBSVM_MAX_WORD

    ctypedef enum libsvm_fault:
        LIBSVM_OK
        LIBSVM_BAD_LABEL
        LIBSVM_BAD_QUERY_ID
        LIBSVM_NO_QUERY_ID
        LIBSVM_BAD_ENTRY
        LIBSVM_INDEX_OUT_OF_RANGE
        LIBSVM_REPEATED_INDEX

    ctypedef struct libsvm_options:
        int64_t min_index
        int64_t max_index
        bint multilabel
        bint words
        bint optional_labels
        bint infinite_labels

    ctypedef struct libsvm_summary:
        int64_t lines
        int64_t blank_lines
        int64_t min_index
        int64_t max_index
        size_t line_start
        size_t token_start

    Py_ssize_t LIBSVM_MAX_ROWS(Py_ssize_t size)
    Py_ssize_t LIBSVM_MAX_ENTRIES(Py_ssize_t size)
    libsvm_fault libsvm_parse(
        const char *text, size_t size, const libsvm_options *options, libsvm_rows *rows,
        libsvm_summary *summary,
    )
    size_t libsvm_word_length(const char *word)

cdef extern from "libsvm/format.h" nogil:
    size_t libsvm_format_bound(const libsvm_rows *rows)
    size_t libsvm_format(const libsvm_rows *rows, char *text)

libsvm_compute_powers()

PADDING = bytes(<int>LIBSVM_PADDING)
MAX_WORD_BYTES = <int>LIBSVM_MAX_WORD

cdef dict FAULT_NAMES = {
    LIBSVM_BAD_LABEL: "label",
    LIBSVM_BAD_QUERY_ID: "query id",
    LIBSVM_NO_QUERY_ID: "no query id",
    LIBSVM_BAD_ENTRY: "entry",
    LIBSVM_INDEX_OUT_OF_RANGE: "index range",
    LIBSVM_REPEATED_INDEX: "repeated index",
}


class ParseFault(Exception):
    """Text that is refused. `lines` is the number of lines before the faulty one."""

    def __init__(self, kind, lines, before, after):
        super().__init__(kind, lines)
        self.kind = kind
        self.lines = lines
        self.before = before
        self.after = after


cdef class Rows:
    """Rows in compressed sparse form. The offsets are trusted to lie within the arrays."""

    cdef public object label_starts, labels, query_ids, entry_starts, indices, values

    def __init__(self, *, label_starts, labels, query_ids, entry_starts, indices, values):
        self.label_starts = label_starts
        self.labels = labels
        self.query_ids = query_ids
        self.entry_starts = entry_starts
        self.indices = indices
        self.values = values

    cdef libsvm_rows pointers(self) except *:
        return libsvm_rows(
            count=len(self.entry_starts) - 1,
            label_starts=first_integer(self.label_starts),
            labels=first_float(self.labels),
            query_ids=first_integer(self.query_ids),
            entry_starts=first_integer(self.entry_starts),
            indices=first_integer(self.indices),
            values=first_float(self.values),
        )


cdef int64_t *first_integer(const int64_t[::1] array) noexcept:
    return <int64_t *>&array[0] if array is not None and array.shape[0] else NULL


cdef double *first_float(const double[::1] array) noexcept:
    return <double *>&array[0] if array.shape[0] else NULL


cdef class Parser:
    """Parses one text after another into the same memory: each result lasts until the next call."""

    cdef libsvm_options options
    cdef bint wants_query_ids
    cdef Rows room
    cdef libsvm_rows room_pointers
    cdef Py_ssize_t capacity

    def __init__(
        self, *, int64_t min_index, int64_t max_index, bint multilabel, bint query_id, bint words=False,
        bint optional_labels=False, bint infinite_labels=False,
    ):
        self.options = libsvm_options(
            min_index, max_index, multilabel, words, optional_labels, infinite_labels
        )
        self.wants_query_ids = query_id

    cdef reserve(self, Py_ssize_t size):
        # Room for the worst case costs little, as pages that are never written take no memory.
        rows, entries = LIBSVM_MAX_ROWS(size), LIBSVM_MAX_ENTRIES(size)
        self.room = Rows(
            label_starts=np.empty(rows, np.int64),
            labels=np.empty(rows),
            query_ids=np.empty(rows, np.int64) if self.wants_query_ids else None,
            entry_starts=np.empty(rows, np.int64),
            indices=np.empty(entries, np.int64),
            values=np.empty(entries),
        )
        self.room_pointers = self.room.pointers()
        self.capacity = size

    def parse(self, bytes text not None):
        """The fields of a `Block`, from whole lines + PADDING."""
        cdef const char *start = text
        cdef Py_ssize_t size = len(text) - LIBSVM_PADDING
        cdef libsvm_rows *rows = &self.room_pointers
        cdef libsvm_summary summary
        cdef libsvm_fault fault
        if size < 1 or start[size - 1] not in b"\r\n":
            raise ValueError("the text must end in a line break and the padding")
        if size > self.capacity:
            self.reserve(size + size // 4)
        with nogil:
            fault = libsvm_parse(start, size, &self.options, rows, &summary)
        if fault != LIBSVM_OK:
            before, after = start[summary.line_start:summary.token_start], start[summary.token_start:size]
            raise ParseFault(FAULT_NAMES[fault], summary.lines, before, after)
        filled = Rows(
            label_starts=self.room.label_starts[:rows.count + 1],
            labels=self.room.labels[:rows.label_starts[rows.count]],
            query_ids=self.room.query_ids[:rows.count] if self.wants_query_ids else None,
            entry_starts=self.room.entry_starts[:rows.count + 1],
            indices=self.room.indices[:rows.entry_starts[rows.count]],
            values=self.room.values[:rows.entry_starts[rows.count]],
        )
        words = number_words(text, filled.labels) if self.options.words else None
        return filled, summary.min_index, summary.max_index, words, summary.lines, summary.blank_lines


cdef list number_words(bytes text, double[::1] labels):
    """The distinct words, whose positions in that list replace their offsets in `labels`."""
    cdef const char *start = text
    cdef Py_ssize_t k, offset
    cdef dict positions = {}
    cdef list words = []
    for k in range(labels.shape[0]):
        if isnan(labels[k]):
            continue
        offset = <Py_ssize_t>labels[k]
        spelling = start[offset:offset + libsvm_word_length(start + offset)]
        position = positions.get(spelling)
        if position is None:
            word = spelling.decode("utf-8", "surrogateescape")
            # Persian, Indic scripts and emoji need the two joiners, which count as unprintable.
            if not word.replace("\u200c", "").replace("\u200d", "").isprintable():
                *earlier, before = (text[:offset] + b" ").splitlines()
                raise ParseFault("label", len(earlier), before, text[offset:])
            position = positions[spelling] = len(words)
            words.append(word)
        labels[k] = position
    return words


def format_rows(Rows rows not None):
    """The rows as LIBSVM text. Labels and values must be finite."""
    cdef libsvm_rows pointers = rows.pointers()
    cdef size_t size
    cdef char *text = <char *>malloc(libsvm_format_bound(&pointers) + 1)
    if text == NULL:
        raise MemoryError
    try:
        with nogil:
            size = libsvm_format(&pointers, text)
        return PyBytes_FromStringAndSize(text, size)
    finally:
        free(text)


def drop_entries_above(int64_t last_index, index_t[::1] starts, index_t[::1] indices, double[::1] values):
    """Close up sparse rows, in place, over their entries past `last_index`. Returns the number kept."""
    cdef Py_ssize_t row, k, first = 0, kept = 0
    with nogil:
        for row in range(1, starts.shape[0]):
            for k in range(first, starts[row]):
                if indices[k] <= last_index:
                    indices[kept] = indices[k]
                    values[kept] = values[k]
                    kept += 1
            first = starts[row]
            starts[row] = <index_t>kept
    return kept


cdef class Memory:
    """A buffer that changes size without clearing, and on most systems without copying."""

    cdef void *start
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t views

    def __cinit__(self):
        self.resize(0)

    def __dealloc__(self):
        free(self.start)

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.size, False, flags)
        self.views += 1

    def __releasebuffer__(self, Py_buffer *view):
        self.views -= 1

    def resize(self, Py_ssize_t size):
        if self.views:
            raise BufferError("memory cannot be resized while it is in view")
        cdef void *moved = libsvm_reallocate(self.start, size)
        if moved == NULL:
            raise MemoryError(f"cannot allocate {size:,} bytes")
        self.start = moved
        self.size = size

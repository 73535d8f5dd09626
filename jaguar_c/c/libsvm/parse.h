/* Parses whole lines of LIBSVM text. It allocates nothing and shares nothing between threads. */
#ifndef LIBSVM_PARSE_H
#define LIBSVM_PARSE_H

#include <stddef.h>

#include "rows.h"

/* The parser may read, but does not heed, so many bytes after the text. */
#define LIBSVM_PADDING 8

/* The room that `size` bytes can fill: "1\n" is the shortest row or label, "1:1\n" the shortest
   entry. The spare place is for the closing offset, or for an item that turns out faulty. */
#define LIBSVM_MAX_ROWS(size) ((size) / 2 + 1)
#define LIBSVM_MAX_ENTRIES(size) ((size) / 4 + 1)

/* The most bytes in a word. An array of labels gives each row the room of the longest. */
#define LIBSVM_MAX_WORD 255

typedef enum {
    LIBSVM_OK,
    LIBSVM_BAD_LABEL,
    LIBSVM_BAD_QUERY_ID,
    LIBSVM_NO_QUERY_ID,
    LIBSVM_BAD_ENTRY,
    LIBSVM_INDEX_OUT_OF_RANGE,
    LIBSVM_REPEATED_INDEX
} libsvm_fault;

typedef struct {
    int64_t min_index, max_index; /* 0 <= min_index <= max_index */
    int multilabel;
    int words;           /* A label is then the offset of its word in the text. */
    int optional_labels; /* A row may have "?", "nan" or nothing for its label, which is then NaN. */
    int infinite_labels; /* A label may be "inf" or "-inf", as the limit of a censored value is. */
} libsvm_options;

typedef struct {
    int64_t lines;                   /* Those finished, so after a fault those before it. */
    int64_t blank_lines;             /* Those just before a row with nothing for its label. */
    int64_t min_index, max_index;    /* INT64_MAX and -1 if there is no entry. */
    size_t line_start, token_start;  /* Where the fault is. */
} libsvm_summary;

/* The text must end in CR or LF. Every row needs a qid unless rows->query_ids is NULL. */
libsvm_fault libsvm_parse(const char *text, size_t size, const libsvm_options *options,
                          libsvm_rows *rows, libsvm_summary *summary);

size_t libsvm_word_length(const char *word);

#endif

/* The grammar of a line, with blanks between the parts:

       [label[,label...]] [qid:integer] [index:value ...] [# comment]

   A label is a number or, on request, any word.
   The line break that ends the text stops every scan, so no loop checks for the end. */
#include "parse.h"

#include "read_number.h"

#define NAN_BITS (INFINITY_BITS | (uint64_t)1 << 51)

typedef struct {
    const char *text;
    const char *at; /* After a fault, the start of the faulty token. */
    const libsvm_options *options;
    libsvm_rows *rows;
    int64_t label_count, entry_count;
    int lacks_label; /* The last row does. */
} parser;

ALWAYS_INLINE int is_blank(char c)
{
    return c == ' ' || c == '\t' || c == '\v' || c == '\f';
}

ALWAYS_INLINE int is_line_break(char c)
{
    return c == '\n' || c == '\r';
}

ALWAYS_INLINE int ends_row(char c)
{
    return is_line_break(c) || c == '#';
}

ALWAYS_INLINE int ends_token(char c)
{
    return is_blank(c) || ends_row(c);
}

ALWAYS_INLINE const char *skip_blanks(const char *p)
{
    while (is_blank(*p))
        p++;
    return p;
}

ALWAYS_INLINE int starts_with_query_id(const char *p)
{
    return memcmp(p, "qid:", 4) == 0;
}

static int token_has_colon(const char *p)
{
    while (*p != ':' && !ends_token(*p))
        p++;
    return *p == ':';
}

static void swap_entries(int64_t *indices, double *values, int64_t a, int64_t b)
{
    int64_t index = indices[a];
    double value = values[a];
    indices[a] = indices[b];
    values[a] = values[b];
    indices[b] = index;
    values[b] = value;
}

static void sift_down(int64_t *indices, double *values, int64_t parent, int64_t count)
{
    for (int64_t child; (child = 2 * parent + 1) < count; parent = child) {
        child += child + 1 < count && indices[child + 1] > indices[child];
        if (indices[parent] >= indices[child])
            break;
        swap_entries(indices, values, parent, child);
    }
}

/* Heapsort, as it needs no memory and no row can make it slow. */
static void sort_entries(int64_t *indices, double *values, int64_t count)
{
    for (int64_t parent = count / 2; parent-- > 0;)
        sift_down(indices, values, parent, count);
    while (--count > 0) {
        swap_entries(indices, values, 0, count);
        sift_down(indices, values, 0, count);
    }
}

/* The second entry with this index, among well-formed entries that hold it twice. */
static const char *find_repeat(const char *p, int64_t repeated)
{
    for (int seen = 0;; p = skip_blanks(p)) {
        uint64_t index;
        read_natural(p, &index);
        if (index == (uint64_t)repeated && seen++)
            return p;
        while (!is_blank(*p))
            p++;
    }
}

size_t libsvm_word_length(const char *word)
{
    const char *p = word;
    while ((unsigned char)*p > ' ' && *p != ',' && *p != ':' && *p != ';')
        p++;
    return (size_t)(p - word);
}

/* The length of "?" or "nan" in any case, if that is the whole token, and otherwise 0. */
static int missing_label_length(const char *p)
{
    if (*p == '?')
        return ends_token(p[1]);
    return (p[0] | 32) == 'n' && (p[1] | 32) == 'a' && (p[2] | 32) == 'n' && ends_token(p[3]) ? 3 : 0;
}

static const char *read_word(const parser *self, const char *p, double *offset)
{
    size_t length = libsvm_word_length(p);
    if (length == 0 || length > LIBSVM_MAX_WORD || missing_label_length(p))
        return NULL;
    *offset = (double)(p - self->text);
    return p + length;
}

static const char *read_infinity(const char *p, double *number)
{
    uint64_t negative = *p == '-';
    p += negative | (*p == '+');
    if ((p[0] | 32) != 'i' || (p[1] | 32) != 'n' || (p[2] | 32) != 'f')
        return NULL;
    *number = double_from_bits(negative << 63 | (uint64_t)0x7FF << 52);
    return p + 3;
}

static libsvm_fault parse_labels(parser *self)
{
    const libsvm_options *options = self->options;
    double *labels = self->rows->labels;
    const char *p = self->at;
    if (options->multilabel || options->optional_labels) {
        int has_colon = token_has_colon(p);
        int missing = options->optional_labels ? missing_label_length(p) : 0;
        self->lacks_label = has_colon && options->optional_labels;
        if (missing || (has_colon && !options->multilabel))
            labels[self->label_count++] = double_from_bits(NAN_BITS);
        if (missing || has_colon) {
            self->at = skip_blanks(p + missing);
            return LIBSVM_OK;
        }
    }
    for (;; p++) {
        double *label = &labels[self->label_count++];
        const char *end = RARELY(options->words) ? read_word(self, p, label) : read_double(p, label);
        p = RARELY(end == NULL && options->infinite_labels) ? read_infinity(p, label) : end;
        if (p == NULL || !(ends_token(*p) || (options->multilabel && *p == ',')))
            return LIBSVM_BAD_LABEL;
        if (*p != ',')
            break;
    }
    self->at = skip_blanks(p);
    return LIBSVM_OK;
}

static libsvm_fault parse_query_id(parser *self)
{
    libsvm_rows *rows = self->rows;
    if (!starts_with_query_id(self->at))
        return rows->query_ids == NULL ? LIBSVM_OK : LIBSVM_NO_QUERY_ID;
    int64_t query_id = 0;
    const char *p = read_int64(self->at + 4, &query_id);
    if (p == NULL || !ends_token(*p))
        return LIBSVM_BAD_QUERY_ID;
    if (rows->query_ids != NULL)
        rows->query_ids[rows->count] = query_id;
    self->at = skip_blanks(p);
    return LIBSVM_OK;
}

static libsvm_fault parse_entries(parser *self)
{
    int64_t *indices = self->rows->indices + self->entry_count, count = 0;
    double *values = self->rows->values + self->entry_count;
    const uint64_t min_index = (uint64_t)self->options->min_index;
    const uint64_t max_index = (uint64_t)self->options->max_index;
    const char *first = self->at, *p = first;
    uint64_t next_in_order = min_index;
    int sorted = 1;

    while (is_digit(*p)) {
        uint64_t index;
        self->at = p;
        p = read_natural(p, &index);
        if (RARELY(*p != ':' || (p = read_double(p + 1, &values[count])) == NULL))
            return LIBSVM_BAD_ENTRY;
        if (RARELY(*p != ' ' || !is_digit(p[1]))) {
            if (!ends_token(*p))
                return LIBSVM_BAD_ENTRY;
            p = skip_blanks(p);
        } else {
            p++;
        }
        if (RARELY(index < next_in_order || index > max_index)) {
            if (index < min_index || index > max_index)
                return LIBSVM_INDEX_OUT_OF_RANGE;
            sorted = 0;
        }
        next_in_order = index + 1;
        indices[count++] = (int64_t)index;
    }
    self->at = p;
    if (!ends_row(*p))
        return LIBSVM_BAD_ENTRY;

    if (!sorted) {
        sort_entries(indices, values, count);
        for (int64_t k = 1; k < count; k++) {
            if (indices[k] == indices[k - 1]) {
                self->at = find_repeat(first, indices[k]);
                return LIBSVM_REPEATED_INDEX;
            }
        }
    }
    self->entry_count += count;
    return LIBSVM_OK;
}

static libsvm_fault parse_row(parser *self, libsvm_summary *summary)
{
    libsvm_rows *rows = self->rows;
    int64_t first = self->entry_count;
    libsvm_fault fault;
    if ((fault = parse_labels(self)) || (fault = parse_query_id(self)) || (fault = parse_entries(self)))
        return fault;
    if (self->entry_count > first) {
        if (rows->indices[first] < summary->min_index)
            summary->min_index = rows->indices[first];
        if (rows->indices[self->entry_count - 1] > summary->max_index)
            summary->max_index = rows->indices[self->entry_count - 1];
    }
    rows->count++;
    rows->label_starts[rows->count] = self->label_count;
    rows->entry_starts[rows->count] = self->entry_count;
    return LIBSVM_OK;
}

libsvm_fault libsvm_parse(const char *text, size_t size, const libsvm_options *options,
                          libsvm_rows *rows, libsvm_summary *summary)
{
    parser self = {text, text, options, rows, 0, 0, 0};
    libsvm_summary empty = {0, 0, INT64_MAX, -1, 0, 0};
    int64_t blank_lines = 0; /* Since the last row. */
    *summary = empty;
    rows->count = rows->label_starts[0] = rows->entry_starts[0] = 0;

    for (const char *p = text, *end = text + size; p < end; summary->lines++) {
        /* Files that were joined have byte-order marks on later lines too. */
        if (memcmp(p, "\xEF\xBB\xBF", 3) == 0)
            p += 3;
        self.at = skip_blanks(p);
        if (ends_row(*self.at)) {
            blank_lines += is_line_break(*self.at);
        } else {
            libsvm_fault fault = parse_row(&self, summary);
            if (fault != LIBSVM_OK) {
                summary->line_start = (size_t)(p - text);
                summary->token_start = (size_t)(self.at - text);
                return fault;
            }
            summary->blank_lines += self.lacks_label ? blank_lines : 0;
            blank_lines = 0;
        }
        for (p = self.at; !is_line_break(*p);)
            p++;
        p += p[0] == '\r' && p + 1 < end && p[1] == '\n' ? 2 : 1;
    }
    return LIBSVM_OK;
}

/* Feeds the LIBSVM parser and formatter mutated text, under the sanitizers. run-fuzzer builds and runs it.

   Every buffer has exactly the size that the headers ask for, so that one byte too far is caught.
   Besides, numbers must agree with strtod, and accepted rows must survive a round trip. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "libsvm/format.h"
#include "libsvm/parse.h"
#include "libsvm/powers.h"
#include "libsvm/read_number.h"

#define CAPACITY 8192
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define REQUIRE(condition) ((condition) ? (void)0 : fail(#condition))

static const char *const SEEDS[] = {
    "+1 1:0.5 3:-2e-3 17:1\n-1 2:1\n",
    "1,2,3 qid:72048431380967004 9:1 4:.5 7:5. 0:1E+2 # comment\r\n 2:1\r\n",
    "\xEF\xBB\xBF# title\r\r3\t1:1  2:1 \r",
    "1\n1\n1\n1\n1\n1\n1\n1\n1\n1",
    "1:1 2:1 3:1 4:1 5:1 6:1 7:1 8:1 9:1",
    "1,1,1,1,1,1,1,1,1,1,1,1",
    "spam 1:2\nham\n\nC#,caf\xC3\xA9 qid:1 3:1 # comment\n<=50K 1:1",
    "? 1:2\n\n3:1 4:1\nNaN\nqid:3 1:1\n?\n?\n?\n?",
    "270 13 2\na,b,c,d,e,f,g,h\nz\nz\nz",
    "0 qid:-9223372036854775808 9223372036854775806:2.2250738585072011e-308",
};
static const char *const PIECES[] = {
    " ", "\t", "\n", "\r", "\r\n", ":", ",", "#", ".", "-", "+", "e", "E-", "0", "1", "9", "qid:", " 1:1",
    "00000000", "99999999", "e308", "e-324", "e18446744073709551616", "nan", "\xEF\xBB\xBF", "\xFF",
    "?", ";", "word",
};

static uint64_t random_state;
static char text[CAPACITY];
static size_t size;

static void fail(const char *condition)
{
    fprintf(stderr, "%s fails for the text on standard output\n", condition);
    fwrite(text, 1, size, stdout);
    exit(1);
}

static uint64_t random_below(uint64_t bound)
{
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return full_product(random_state ^ random_state >> 32, bound).high;
}

static void insert(size_t at, const char *piece, size_t length)
{
    if (size + length >= CAPACITY)
        return;
    memmove(text + at + length, text + at, size - at);
    memcpy(text + at, piece, length);
    size += length;
}

static void mutate(void)
{
    char copy[CAPACITY];
    size_t at = random_below(size + 1), length = random_below(size - at + 1);
    const char *piece = PIECES[random_below(COUNT(PIECES))];
    switch (random_below(6)) {
    case 0:
        text[at] = (char)random_below(256);
        break;
    case 1:
        memmove(text + at, text + at + length, size - at - length);
        size -= length;
        break;
    case 2:
        memcpy(copy, text + at, length);
        insert(random_below(size + 1), copy, length);
        break;
    default:
        insert(at, piece, strlen(piece));
    }
}

/* Makes the text a decimal near the midpoint of two doubles, as far as long double can tell. */
static void write_hard_number(void)
{
    uint64_t bits = random_below(INFINITY_BITS - 1) >> (random_below(4) == 0 ? random_below(64) : 0);
    long double midpoint = ((long double)double_from_bits(bits) + double_from_bits(bits + 1)) / 2;
    int digits = (int)random_below(random_below(8) == 0 ? 900 : 25);
    size = (size_t)snprintf(text, CAPACITY, "%.*Le", digits, midpoint);
}

static char *padded_copy(const char *lines, size_t length)
{
    char *copy = memcpy(malloc(length + LIBSVM_PADDING), lines, length);
    memset(copy + length, (int)random_below(256), LIBSVM_PADDING);
    return copy;
}

static void check_number(const char *line)
{
    double ours;
    const char *end = read_double(line, &ours);
    char *their_end;
    text[size - 1] = '\0';
    double theirs = strtod(text, &their_end);
    text[size - 1] = '\n';
    if (end != NULL && *end == '\n') {
        REQUIRE(their_end - text == end - line);
        REQUIRE(bits_from_double(ours) == bits_from_double(theirs));
    } else if (strspn(text, "0123456789.eE+-") == size - 1 && size > 1) {
        REQUIRE(their_end != text + size - 1 || isinf(theirs));
    }
}

static libsvm_rows allocate_rows(size_t length, int query_ids)
{
    size_t rows = LIBSVM_MAX_ROWS(length) * 8, entries = LIBSVM_MAX_ENTRIES(length) * 8;
    libsvm_rows room = {0, malloc(rows), malloc(rows), query_ids ? malloc(rows) : NULL,
                        malloc(rows), malloc(entries), malloc(entries)};
    return room;
}

static void free_rows(libsvm_rows *rows)
{
    void *arrays[] = {rows->label_starts, rows->labels,  rows->query_ids,
                      rows->entry_starts, rows->indices, rows->values};
    for (size_t i = 0; i < COUNT(arrays); i++)
        free(arrays[i]);
}

static void check_round_trip(const libsvm_rows *rows, const libsvm_options *options)
{
    size_t count = (size_t)rows->count, entries = (size_t)rows->entry_starts[count];
    for (size_t row = 0; row < count; row++)
        for (int64_t k = rows->entry_starts[row] + 1; k < rows->entry_starts[row + 1]; k++)
            REQUIRE(rows->indices[k - 1] < rows->indices[k]);

    char *written = malloc(libsvm_format_bound(rows));
    size_t length = libsvm_format(rows, written);
    char *lines = padded_copy(written, length);
    libsvm_rows again = allocate_rows(length, rows->query_ids != NULL);
    libsvm_summary summary;
    REQUIRE(libsvm_parse(lines, length, options, &again, &summary) == LIBSVM_OK);
    /* A row of nothing but a skipped qid is written as a blank line. */
    REQUIRE(again.count == rows->count || (options->multilabel && rows->query_ids == NULL));
    REQUIRE(again.entry_starts[again.count] == rows->entry_starts[count]);
    REQUIRE(memcmp(again.labels, rows->labels, 8 * (size_t)rows->label_starts[count]) == 0);
    REQUIRE(memcmp(again.indices, rows->indices, 8 * entries) == 0);
    REQUIRE(memcmp(again.values, rows->values, 8 * entries) == 0);
    REQUIRE(rows->query_ids == NULL || memcmp(again.query_ids, rows->query_ids, 8 * count) == 0);
    free_rows(&again);
    free(lines);
    free(written);
}

/* A word lies within the text and ends its token. The formatter takes numbers, so the others become 0. */
static void check_labels(libsvm_rows *rows, const libsvm_options *options, const char *lines)
{
    REQUIRE(options->multilabel || rows->label_starts[rows->count] == rows->count);
    for (int64_t k = 0; k < rows->label_starts[rows->count]; k++) {
        double label = rows->labels[k];
        if (isnan(label)) {
            REQUIRE(options->optional_labels);
            rows->labels[k] = 0;
        } else if (options->words) {
            REQUIRE(0 <= label && label < (double)size);
            const char *word = lines + (size_t)label;
            size_t length = libsvm_word_length(word);
            REQUIRE(0 < length && length <= LIBSVM_MAX_WORD && word + length < lines + size);
            REQUIRE(word[length] != '\0' && strchr(" \t\v\f\r\n,", word[length]) != NULL);
            rows->labels[k] = 0;
        }
    }
}

/* Returns whether the parser accepted the text. */
static int check_text(void)
{
    text[size++] = '\n';
    char *lines = padded_copy(text, size);
    check_number(lines);

    libsvm_options options = {random_below(4) == 0, random_below(4) ? INT64_MAX - 1 : 9,
                              (int)random_below(2), random_below(3) == 0, random_below(3) == 0};
    libsvm_rows rows = allocate_rows(size, random_below(8) == 0);
    libsvm_summary summary;
    int accepted = libsvm_parse(lines, size, &options, &rows, &summary) == LIBSVM_OK;
    if (!accepted)
        REQUIRE(summary.line_start <= summary.token_start && summary.token_start < size);
    if (accepted && rows.count > 0) {
        check_labels(&rows, &options, lines);
        options.words = options.optional_labels = 0;
        check_round_trip(&rows, &options);
    }
    free_rows(&rows);
    free(lines);
    return accepted;
}

int main(int argc, char **argv)
{
    long texts = argc > 1 ? atol(argv[1]) : 100000, accepted = 0;
    random_state = argc > 2 ? (uint64_t)atol(argv[2]) : 0;
    libsvm_compute_powers();
    for (long i = 0; i < texts; i++) {
        if (random_below(3) == 0)
            write_hard_number();
        else
            size = strlen(strcpy(text, SEEDS[random_below(COUNT(SEEDS))]));
        for (uint64_t left = random_below(random_below(2) ? 3 : 12); left > 0; left--)
            mutate();
        accepted += check_text();
    }
    printf("%ld texts, %ld of them accepted, and no fault found\n", texts, accepted);
    return 0;
}

/* Runs a finished solver's plan on the payloads.
 *
 * 1. Compute each peeled column's partial value: its value if the inactive columns were zero.
 * 2. Solve the dense system, in the inactive columns' own places in the output.
 * 3. Correct each peeled column that depends on an inactive one.
 *
 * `solver_substitute` only reads the received blocks, and works in the output. `solver_consume` works in
 * the received blocks, and writes each peeled column to the output once. The time goes to fetching blocks
 * from the far caches, so it is faster: it goes back and forth in one buffer instead of two.
 */
#include "_coding.h"

/* Blocks to queue before the kernel runs. Each run pushes the solver's tables out of the near caches, so
 * this queue is much longer than `Sums`. It also has room for the longest sum, which is never split. */
#define QUEUE 8192
/* Up to this many terms, looking for a cheaper sum takes longer than it saves. */
#define SHORT_ROW 12

typedef struct {
    const Solver *solver;
    const uint8_t *blocks;
    uint8_t *out;
    size_t block_size;
    const uint8_t **values; /* for each column, where its value so far is, or NULL for zero */
    const uint8_t **list, **next;
    size_t *ends, sum_count;
} Work;

static void work_free(Work *w)
{
    free((void *)w->values);
    free((void *)w->list);
    free(w->ends);
}

/* `values` gets `tables` entries for each column. */
static int work_init(Work *w, const Solver *s, const uint8_t *blocks, uint8_t *out, size_t block_size,
                     size_t tables)
{
    const size_t longest_sum = 2 + (size_t)s->resolved + s->inactive_count;

    *w = (Work){.solver = s, .blocks = blocks, .out = out, .block_size = block_size};
    w->values = calloc((size_t)s->resolved + 1, tables * sizeof *w->values);
    w->list = w->next = malloc((QUEUE + longest_sum + LOOKAHEAD) * sizeof *w->list);
    w->ends = malloc(QUEUE * sizeof *w->ends);
    if (w->values && w->list && w->ends)
        return 0;
    work_free(w);
    return -1;
}

static void flush(Work *w)
{
    for (size_t i = 0; i < LOOKAHEAD; i++)
        w->next[i] = w->out;
    xor_kernels[0].run(w->list, w->ends, w->sum_count, w->block_size);
    w->next = w->list;
    w->sum_count = 0;
}

/* A sum is its target, then its sources, then `end_sum`. */
static inline void push(Work *w, const uint8_t *block)
{
    *w->next++ = block;
}

static inline void end_sum(Work *w)
{
    const size_t count = (size_t)(w->next - w->list);

    w->ends[w->sum_count++] = count;
    if (count >= QUEUE)
        flush(w);
}

static inline uint8_t *place(const Work *w, uint32_t column)
{
    return w->out + column * w->block_size;
}

static inline uint8_t *dense_place(const Work *w, size_t dense_row)
{
    return place(w, w->solver->inactive[w->solver->dense[dense_row].pivot]);
}

/* Few values are NULL, so a branch is faster here than a store whose address waits for the test. */
static inline void add_columns(Work *w, const Row *row, const uint8_t *const *values)
{
    const uint32_t *entry = w->solver->entries + row->start, *end = w->solver->entries + row->end;
    const uint8_t **next = w->next;

    for (; entry < end; entry++)
        if (values[*entry])
            *next++ = values[*entry];
    w->next = next;
}

static inline const uint8_t *block_of(const Work *w, const Row *row)
{
    return row->block == NONE ? NULL : w->blocks + row->block * w->block_size;
}

/* The column that is resolved at `step`. Each table leads to the next, so each is fetched ahead. */
static inline uint32_t column_at(const Solver *s, uint32_t step)
{
    if (step + 8 < s->resolved) {
        const uint32_t soon = s->order[step + 4], later = s->order[step + 8];
        if (s->state[later] == PEELED)
            PREFETCH(&s->rows[s->origin[later]]);
        if (s->state[soon] == PEELED)
            PREFETCH(&s->entries[s->rows[s->origin[soon]].start]);
    }
    return s->order[step];
}

/* Adds the inactive columns in `vector`, other than the one numbered `except`. */
static inline void add_inactive(Work *w, const uint64_t *vector, uint32_t except)
{
    for (size_t word = 0; word < w->solver->words; word++) {
        for (uint64_t bits = vector[word]; bits; bits &= bits - 1) {
            const size_t index = word * 64 + lowest_bit(bits);
            if (index != except)
                push(w, place(w, w->solver->inactive[index]));
        }
    }
}

static inline const uint64_t *depends_of(const Solver *s, uint32_t column)
{
    return s->depends + column * s->words;
}

static inline uint32_t weight_of(const Solver *s, uint32_t column)
{
    uint32_t weight = 0;

    for (size_t word = 0; word < s->words; word++)
        weight += count_bits(depends_of(s, column)[word]);
    return weight;
}

/* Whether to add `weight` inactive columns rather than `others` of any kind. The inactive columns are few
 * and stay in a near cache, so each costs about half as much to read. */
static inline int prefer_inactive(uint32_t weight, uint32_t others)
{
    return weight <= 2 * others;
}

static inline void peel_column(Work *w, uint32_t column, uint8_t *target)
{
    const Row *row = &w->solver->rows[w->solver->origin[column]];

    push(w, target);
    w->values[column] = block_of(w, row); /* in the sum, the block stands where the column itself would */
    add_columns(w, row, w->values);
    end_sum(w);
    w->values[column] = target;
}

static void solve_dense(Work *w)
{
    const Solver *s = w->solver;

    for (size_t i = 0; i < s->rank; i++) {
        const Row *row = &s->rows[s->dense[i].row];
        push(w, dense_place(w, i));
        if (row->block != NONE)
            push(w, block_of(w, row));
        add_columns(w, row, w->values);
        for (size_t word = 0; word < s->words; word++)
            for (uint64_t bits = s->reduced_by[i * s->words + word]; bits; bits &= bits - 1)
                push(w, dense_place(w, word * 64 + lowest_bit(bits)));
        end_sum(w);
    }
    /* Besides its own pivot, a reduced row holds only the pivots of later rows. */
    for (size_t i = s->rank; i--;) {
        push(w, dense_place(w, i));
        push(w, dense_place(w, i));
        add_inactive(w, s->reduced + i * s->words, s->dense[i].pivot);
        end_sum(w);
    }
}

/* Either adds the missing inactive columns, or computes the row again. */
static void correct_in_place(Work *w)
{
    const Solver *s = w->solver;

    for (uint32_t step = 0; step < s->resolved; step++) {
        const uint32_t column = column_at(s, step), weight = weight_of(s, column);

        if (s->state[column] == INACTIVE) {
            w->values[column] = place(w, column);
        } else if (weight) {
            const Row *row = &s->rows[s->origin[column]];
            if (prefer_inactive(weight, row->end - row->start)) {
                push(w, place(w, column));
                push(w, place(w, column));
                add_inactive(w, depends_of(s, column), NONE);
                end_sum(w);
            } else {
                peel_column(w, column, place(w, column));
            }
        }
    }
}

int solver_substitute(const Solver *s, const uint8_t *blocks, uint8_t *out, size_t block_size)
{
    Work work;

    if (work_init(&work, s, blocks, out, block_size, 1))
        return -1;
    for (uint32_t step = 0; step < s->resolved; step++) {
        const uint32_t column = column_at(s, step);
        if (s->state[column] == PEELED)
            peel_column(&work, column, place(&work, column));
    }
    if (s->inactive_count) {
        solve_dense(&work);
        correct_in_place(&work);
    }
    flush(&work);
    work_free(&work);
    return 0;
}

/* A column's correction is its value less its partial value, and is the sum of the corrections of the other
 * columns in its row. It takes the partial value's place, unless it equals an earlier correction, as it
 * does for the half of all rows that have two columns. */
static void correct_into_output(Work *w, const uint8_t **corrections)
{
    const Solver *s = w->solver;

    for (uint32_t step = 0; step < s->resolved; step++) {
        const uint32_t column = column_at(s, step);
        uint8_t *partial = (uint8_t *)w->values[column], *target = place(w, column);

        if (s->state[column] == INACTIVE) {
            corrections[column] = target;
            continue;
        }

        push(w, target);
        const uint8_t **first = w->next;
        corrections[column] = partial; /* so that the partial value joins the sum */
        add_columns(w, &s->rows[s->origin[column]], corrections);
        const uint32_t terms = (uint32_t)(w->next - first) - 1;
        if (terms <= 1) {
            corrections[column] = terms ? first[first[0] == partial] : NULL;
            end_sum(w);
            continue;
        }
        if (terms > SHORT_ROW && prefer_inactive(weight_of(s, column), terms)) {
            w->next = first;
            push(w, partial);
            add_inactive(w, depends_of(s, column), NONE);
        }
        end_sum(w);
        push(w, partial);
        push(w, partial);
        push(w, target);
        end_sum(w);
    }
}

int solver_consume(const Solver *s, uint8_t *blocks, uint8_t *out, size_t block_size)
{
    Work work;

    if (!s->inactive_count) /* peeling alone reads each received block only once */
        return solver_substitute(s, blocks, out, block_size);
    if (work_init(&work, s, blocks, out, block_size, 2))
        return -1;
    for (uint32_t step = 0; step < s->resolved; step++) {
        const uint32_t column = column_at(s, step), origin = s->origin[column];
        if (s->state[column] == INACTIVE)
            continue;
        /* The auxiliary rows are the first rows, and have the places after the received blocks. */
        const uint32_t block = s->rows[origin].block;
        const size_t slot = block != NONE ? block : (size_t)s->blocks_used + origin;
        peel_column(&work, column, blocks + slot * block_size);
    }
    solve_dense(&work);
    correct_into_output(&work, work.values + s->resolved);
    flush(&work);
    work_free(&work);
    return 0;
}

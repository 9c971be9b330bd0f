/* Runs a finished solver's plan on the payloads. All work is done in the output, with no other memory.
 *
 * 1. Compute each peeled column as if the inactive columns were zero.
 * 2. Solve the dense system, in the inactive columns' own places.
 * 3. Correct each peeled column that depends on an inactive one.
 */
#include "_coding.h"

typedef struct {
    const Solver *solver;
    const uint8_t *blocks;
    uint8_t *out;
    size_t block_size;
    Sums sums;
} Work;

static inline uint8_t *place(const Work *w, uint32_t column)
{
    return w->out + column * w->block_size;
}

static inline uint8_t *dense_place(const Work *w, size_t dense_row)
{
    return place(w, w->solver->inactive[w->solver->dense[dense_row].pivot]);
}

/* Adds the row's block, and its columns other than `target` and those in the state `skipped`. */
static inline void add_row(Work *w, const Row *row, uint32_t target, uint8_t skipped)
{
    const Solver *s = w->solver;

    if (row->block != NONE)
        sum_add(&w->sums, w->blocks + row->block * w->block_size);
    for (uint32_t at = row->start; at < row->end; at++) {
        const uint32_t column = s->entries[at];
        sum_add_if(&w->sums, place(w, column), (column != target) & (s->state[column] != skipped));
    }
}

/* Adds the inactive columns in `vector`, other than the one numbered `except`. */
static inline void add_inactive(Work *w, const uint64_t *vector, uint32_t except)
{
    for (size_t word = 0; word < w->solver->words; word++) {
        for (uint64_t bits = vector[word]; bits; bits &= bits - 1) {
            const size_t index = word * 64 + lowest_bit(bits);
            if (index != except)
                sum_add(&w->sums, place(w, w->solver->inactive[index]));
        }
    }
}

static void peel_payloads(Work *w)
{
    const Solver *s = w->solver;

    for (uint32_t step = 0; step < s->resolved; step++) {
        const uint32_t column = s->order[step];
        if (s->state[column] == INACTIVE)
            continue;
        sum_begin(&w->sums, place(w, column));
        add_row(w, &s->rows[s->origin[column]], column, INACTIVE);
        sum_end(&w->sums);
    }
}

static void solve_dense(Work *w)
{
    const Solver *s = w->solver;

    for (size_t i = 0; i < s->rank; i++) {
        sum_begin(&w->sums, dense_place(w, i));
        add_row(w, &s->rows[s->dense[i].row], NONE, INACTIVE);
        for (size_t word = 0; word < s->words; word++)
            for (uint64_t bits = s->reduced_by[i * s->words + word]; bits; bits &= bits - 1)
                sum_add(&w->sums, dense_place(w, word * 64 + lowest_bit(bits)));
        sum_end(&w->sums);
    }
    /* Besides its own pivot, a reduced row holds only the pivots of later rows. */
    for (size_t i = s->rank; i--;) {
        sum_begin(&w->sums, dense_place(w, i));
        sum_add(&w->sums, dense_place(w, i));
        add_inactive(w, s->reduced + i * s->words, s->dense[i].pivot);
        sum_end(&w->sums);
    }
}

static void correct_payloads(Work *w)
{
    const Solver *s = w->solver;

    for (uint32_t step = 0; step < s->resolved; step++) {
        const uint32_t column = s->order[step];
        const uint64_t *depends = s->depends + column * s->words;
        uint32_t weight = 0;

        for (size_t word = 0; word < s->words; word++)
            weight += count_bits(depends[word]);
        if (!weight || s->state[column] == INACTIVE)
            continue;

        /* Either add the missing inactive columns, or compute the row again. The inactive columns are
         * few and stay in a near cache, so each costs about half as much to read. */
        const Row *row = &s->rows[s->origin[column]];
        sum_begin(&w->sums, place(w, column));
        if (weight <= 2 * (row->end - row->start)) {
            sum_add(&w->sums, place(w, column));
            add_inactive(w, depends, NONE);
        } else {
            add_row(w, row, column, UNRESOLVED);
        }
        sum_end(&w->sums);
    }
}

void solver_substitute(const Solver *solver, const uint8_t *blocks, uint8_t *out, size_t block_size)
{
    Work work = {.solver = solver, .blocks = blocks, .out = out, .block_size = block_size};

    sums_init(&work.sums, block_size);
    peel_payloads(&work);
    if (solver->inactive_count) {
        solve_dense(&work);
        correct_payloads(&work);
    }
    sums_flush(&work.sums);
}

/* What follows a stall: treat a column as known ("inactive"), peel on, and repeat until every column is
 * resolved. The rows that peeling did not use then form a small dense system over the inactive columns.
 */
#include "_coding.h"

/* Bit vectors are padded to this many words, so that the inner loop has a fixed length. */
#define LANE 4

/* Of a row with two unknowns, the one that is in more rows: the other then peels at once. */
static uint32_t choose_inactive(Solver *s, uint32_t *cursor)
{
    while (s->pair_count) {
        const uint32_t row = s->pairs[--s->pair_count];
        if (s->unknowns[row].count != 2)
            continue;
        const uint32_t *entry = &s->entries[s->rows[row].start];
        while (s->state[*entry] != UNRESOLVED)
            entry++;
        const uint32_t other = *entry ^ s->unknowns[row].index_xor;
        return s->row_total[other] > s->row_total[*entry] ? other : *entry;
    }
    while (s->state[*cursor] != UNRESOLVED)
        ++*cursor;
    return *cursor;
}

/* `target` may be the vector of one of the row's own columns, if that is still zero. */
static void sum_depends(const Solver *s, const Row *row, uint64_t *target)
{
    for (size_t word = 0; word < s->words; word += LANE) {
        uint64_t sum[LANE] = {0};
        for (uint32_t at = row->start; at < row->end; at++) {
            const uint64_t *source = s->depends + s->entries[at] * s->words + word;
            for (int i = 0; i < LANE; i++)
                sum[i] ^= source[i];
        }
        memcpy(target + word, sum, sizeof sum);
    }
}

/* Keeps the row if it is independent of the dense rows so far. The rank must not be full yet. */
void solver_reduce(Solver *s, uint32_t row)
{
    const size_t words = s->words;
    uint64_t *vector = s->reduced + s->rank * words, *added = s->reduced_by + s->rank * words;

    sum_depends(s, &s->rows[row], vector);
    memset(added, 0, words * sizeof *added);
    for (uint32_t earlier = 0; earlier < s->rank; earlier++) {
        const uint32_t pivot = s->dense[earlier].pivot;
        const uint64_t bit = vector[pivot / 64] >> pivot % 64 & 1;
        const uint64_t *source = s->reduced + earlier * words;
        /* A mask instead of a branch, which would be wrong half the time. */
        for (size_t word = pivot / 64; word < words; word++)
            vector[word] ^= source[word] & (0 - bit);
        added[earlier / 64] |= bit << earlier % 64;
    }
    for (size_t word = 0; word < words; word++) {
        if (vector[word]) {
            s->dense[s->rank++] = (DenseRow){row, (uint32_t)word * 64 + lowest_bit(vector[word])};
            solver_use(s, &s->rows[row]);
            return;
        }
    }
}

int solver_eliminate(Solver *s)
{
    const uint32_t columns = s->graph->composite_blocks, stalled_at = s->resolved;
    uint32_t cursor = 0;

    while (s->resolved < columns) {
        solver_resolve(s, choose_inactive(s, &cursor), INACTIVE, s->inactive_count++);
        solver_peel(s);
    }

    s->words = ((size_t)s->inactive_count + 64 * LANE - 1) / (64 * LANE) * LANE;
    s->inactive = calloc(s->inactive_count, sizeof *s->inactive);
    s->dense = calloc(s->inactive_count, sizeof *s->dense);
    s->depends = calloc(columns, s->words * sizeof(uint64_t));
    s->reduced = calloc(s->inactive_count, s->words * sizeof(uint64_t));
    s->reduced_by = calloc(s->inactive_count, s->words * sizeof(uint64_t));
    if (!s->inactive || !s->dense || !s->depends || !s->reduced || !s->reduced_by)
        return -1;

    for (uint32_t step = stalled_at; step < columns; step++) {
        const uint32_t column = s->order[step], origin = s->origin[column];
        uint64_t *depends = s->depends + column * s->words;
        if (s->state[column] == INACTIVE) {
            s->inactive[origin] = column;
            depends[origin / 64] = (uint64_t)1 << origin % 64;
        } else {
            sum_depends(s, &s->rows[origin], depends);
        }
    }
    /* Newest first: check rows are shorter than the auxiliary rows at the front, so cheaper to sum. */
    for (size_t row = s->row_count; row-- && s->rank < s->inactive_count;)
        if (!s->rows[row].is_pivot)
            solver_reduce(s, (uint32_t)row);
    return 0;
}

/* Incremental peeling, on indices alone: a row with one unresolved column resolves it.
 *
 * Between calls the ripple is empty. Once elimination has run, every column is resolved, and new rows
 * go to the dense system.
 */
#include "_coding.h"

static int resize(void *array, size_t count, size_t item_size)
{
    void *old, *moved;

    if (count >= NONE || count > SIZE_MAX / item_size)
        return -1;
    memcpy(&old, array, sizeof old);
    if (!(moved = realloc(old, count * item_size)))
        return -1;
    memcpy(array, &moved, sizeof moved);
    return 0;
}

#define RESIZE(array, count) resize(&(array), count, sizeof *(array))

static int reserve(Solver *s, size_t rows, size_t entries)
{
    if (rows > s->row_capacity) {
        rows += s->row_capacity / 2;
        if (RESIZE(s->rows, rows) || RESIZE(s->unknowns, rows) || RESIZE(s->ripple, rows + 1) ||
            RESIZE(s->pairs, rows + 1))
            return -1;
        s->row_capacity = rows;
    }
    if (entries > s->entry_capacity) {
        entries += s->entry_capacity / 2;
        if (RESIZE(s->entries, entries) || RESIZE(s->links, entries))
            return -1;
        s->entry_capacity = entries;
    }
    return 0;
}

/* Each row reaches one unknown, and two, at most once, so neither list can outgrow the rows. Writing
 * first and counting after avoids a branch that cannot be predicted. */
static inline void queue_row(Solver *s, uint32_t index, uint32_t unknown)
{
    s->ripple[s->ripple_count] = s->pairs[s->pair_count] = index;
    s->ripple_count += unknown == 1;
    s->pair_count += unknown == 2;
}

static inline void remove_unknown(Solver *s, uint32_t index, uint32_t column)
{
    Unknowns *unknowns = &s->unknowns[index];

    unknowns->index_xor ^= column;
    queue_row(s, index, --unknowns->count);
}

void solver_resolve(Solver *s, uint32_t column, uint8_t state, uint32_t origin)
{
    const uint32_t total = s->row_total[column], *near = s->near_rows[column];

    s->state[column] = state;
    s->origin[column] = origin;
    s->order[s->resolved++] = column;
    for (uint32_t i = 0; i < total && i < NEAR_ROWS; i++)
        remove_unknown(s, near[i], column);
    for (uint32_t i = NEAR_ROWS, at = near[NEAR_ROWS]; i < total; i++, at = s->links[at].next)
        remove_unknown(s, s->links[at].row, column);
}

void solver_peel(Solver *s)
{
    while (s->ripple_head < s->ripple_count) {
        const uint32_t index = s->ripple[s->ripple_head++];
        if (s->unknowns[index].count == 1) {
            s->rows[index].is_pivot = 1;
            solver_use(s, &s->rows[index]);
            solver_resolve(s, s->unknowns[index].index_xor, PEELED, index);
        }
    }
}

/* Columns that are listed an even number of times cancel. */
static int add_row(Solver *s, const uint32_t *columns, uint32_t count, uint32_t block)
{
    if (reserve(s, s->row_count + 1, s->entry_count + count))
        return -1;

    const uint32_t index = (uint32_t)s->row_count++;
    uint8_t *parity = s->parity;
    Row row = {(uint32_t)s->entry_count, (uint32_t)s->entry_count, block, 0};
    Unknowns unknowns = {0, 0};

    for (uint32_t i = 0; i < count; i++)
        parity[columns[i]] ^= 1;
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t column = columns[i];
        if (!parity[column])
            continue;
        parity[column] = 0;
        if (s->state[column] == UNRESOLVED) {
            uint32_t *near = s->near_rows[column];
            const uint32_t earlier = s->row_total[column]++;
            if (earlier < NEAR_ROWS) {
                near[earlier] = index;
            } else {
                s->links[row.end] = (Link){index, near[NEAR_ROWS]};
                near[NEAR_ROWS] = row.end;
            }
            unknowns.count++;
            unknowns.index_xor ^= column;
        }
        s->entries[row.end++] = column;
    }
    s->entry_count = row.end;
    s->rows[index] = row;
    s->unknowns[index] = unknowns;
    queue_row(s, index, unknowns.count);
    if (s->inactive_count)
        solver_reduce(s, index);
    else
        solver_peel(s);
    return 0;
}

int solver_init(Solver *s, const Graph *graph, uint64_t eliminate_from)
{
    const size_t columns = (size_t)graph->composite_blocks + 1;

    *s = (Solver){.graph = graph, .eliminate_from = eliminate_from};
    s->state = calloc(columns, 1);
    s->parity = calloc(columns, 1);
    s->row_total = calloc(columns, sizeof *s->row_total);
    s->near_rows = calloc(columns, sizeof *s->near_rows);
    if (!s->state || !s->parity || !s->row_total || !s->near_rows || RESIZE(s->origin, columns) ||
        RESIZE(s->order, columns))
        return -1;

    /* Room for a usual run, so that growing is rare. */
    if (reserve(s, columns + columns / 16, graph->starts[graph->auxiliary_blocks] + 6 * columns) ||
        hash_set_reserve(&s->seeds, columns))
        return -1;
    for (uint32_t i = 0; i < graph->auxiliary_blocks; i++)
        if (add_row(s, graph->members + graph->starts[i], graph->starts[i + 1] - graph->starts[i], NONE))
            return -1;
    return 0;
}

void solver_free(Solver *s)
{
    void *arrays[] = {s->seeds.slots, s->rows, s->ripple, s->pairs, s->entries, s->links, s->state,
                      s->parity, s->near_rows, s->row_total, s->origin, s->order, s->dense,
                      s->inactive, s->depends, s->reduced, s->reduced_by, s->unknowns};

    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        free(arrays[i]);
}

uint32_t solver_missing(const Solver *s)
{
    const uint32_t needed = s->graph->message_blocks;

    if (s->resolved == s->graph->composite_blocks)
        return s->inactive_count - s->rank;
    return s->distinct < needed ? needed - s->distinct : 1;
}

int solver_add(Solver *s, uint64_t stream, uint32_t start, size_t count)
{
    uint32_t neighbours[MAX_DEGREE];

    for (size_t i = 0; i < count && solver_missing(s); i++) {
        const uint64_t seed = graph_seed(stream, start + (uint32_t)i);
        const uint32_t block = s->received++;

        if (block == NONE || hash_set_reserve(&s->seeds, (size_t)s->distinct + 1))
            return -1;
        /* Counting a repeat would start elimination early, on a needlessly large dense system. */
        if (!hash_set_add(&s->seeds, seed))
            continue;
        s->distinct++;
        if (add_row(s, neighbours, graph_neighbours(s->graph, seed, neighbours), block))
            return -1;
    }
    if (s->resolved < s->graph->composite_blocks && s->distinct >= s->eliminate_from)
        return solver_eliminate(s);
    return 0;
}

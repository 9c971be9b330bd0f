/* What the files of the _coding extension share.
 *
 * Only the bindings (_coding*.c) touch Python, and they check every length and index. The rest trusts
 * its arguments and may run without the GIL. Functions that return int give -1 when memory runs out.
 */
#ifndef P2PFOUNTAIN_CODING_H
#define P2PFOUNTAIN_CODING_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Exported functions would be called through a table, and never inlined. */
#ifdef __GNUC__
#pragma GCC visibility push(hidden)
#endif

#define CACHE_LINE 64
#ifdef __GNUC__
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) ((void)(address))
#endif

#define NONE UINT32_MAX

/* These limits keep the index of every auxiliary edge within 32 bits, and a check block's neighbours
 * small enough for the stack. */
#define MAX_BLOCKS (1u << 24)
#define MAX_AUXILIARY_DEGREE 16
#define MAX_REDRAWS 64
#define MAX_DEGREE 4096

/* ---- _xor.c ---- */

/* Runs sums in order. Sum i is the blocks of `list` from ends[i - 1] (or 0) up to ends[i]: its target, then
 * its sources, which may include the target. The list has LOOKAHEAD more entries, which are only
 * prefetched: blocks are read in a scattered order that the processor cannot foresee. */
typedef void XorFunction(const uint8_t *const *list, const size_t *ends, size_t sums, size_t block_size);
#define LOOKAHEAD 8 /* blocks: enough to cover a trip to main memory */

typedef struct {
    const char *name;
    XorFunction *run;
} XorKernel;

/* The kernels that this processor can run, fastest first. */
extern XorKernel xor_kernels[3];
extern int xor_kernel_count;
void xor_detect(void);

/* A queue of sums, so that the kernel sees what comes next. None need be done before `sums_flush`. */
#define SUMS_BATCH 512
typedef struct {
    size_t block_size, count, sum_count;
    const uint8_t *list[SUMS_BATCH + LOOKAHEAD];
    size_t ends[SUMS_BATCH];
} Sums;

void sums_flush(Sums *sums);
void sums_carry(Sums *sums);

static inline void sums_init(Sums *sums, size_t block_size)
{
    sums->block_size = block_size;
    sums->count = sums->sum_count = 0;
}

static inline void sum_begin(Sums *sums, uint8_t *target)
{
    if (sums->count + 2 > SUMS_BATCH)
        sums_flush(sums);
    sums->list[sums->count++] = target;
}

/* Only the first source may be the target. Not wanting a source costs no branch to mispredict. */
static inline void sum_add_if(Sums *sums, const uint8_t *source, int wanted)
{
    if (sums->count == SUMS_BATCH)
        sums_carry(sums);
    sums->list[sums->count] = source;
    sums->count += wanted != 0;
}

static inline void sum_add(Sums *sums, const uint8_t *source)
{
    sum_add_if(sums, source, 1);
}

static inline void sum_end(Sums *sums)
{
    sums->ends[sums->sum_count++] = sums->count;
}

/* ---- _hash_set.c: a set of 64-bit values that are already well mixed. All zeros is an empty one. ---- */

typedef struct {
    uint64_t *slots;
    size_t slot_count;
    int has_zero; /* zero marks an empty slot, so it is kept apart */
} HashSet;

int hash_set_reserve(HashSet *set, size_t count);
/* Whether `value` is new. Room must have been reserved. */
int hash_set_add(HashSet *set, uint64_t value);

/* ---- _graph.c: never changed once built, so threads may share it ---- */

typedef struct {
    uint32_t message_blocks, auxiliary_blocks, composite_blocks;
    /* Auxiliary block i is the XOR of members[starts[i] : starts[i + 1] - 1]; the last member is itself. */
    uint32_t *starts, *members;
    uint32_t max_degree;
    uint32_t thresholds[MAX_DEGREE];
    uint16_t least_degree[256]; /* by a draw's top byte: where the search of `thresholds` begins */
} Graph;

int graph_init(Graph *graph, uint32_t message_blocks, uint32_t auxiliary_blocks, uint32_t auxiliary_degree,
               uint32_t redraws, const void *thresholds, uint32_t threshold_count);
void graph_free(Graph *graph);
uint64_t graph_seed(uint64_t stream, uint32_t position);
uint32_t graph_neighbours(const Graph *graph, uint64_t seed, uint32_t neighbours[MAX_DEGREE]);
void graph_fill_auxiliary(const Graph *graph, uint8_t *composite, size_t block_size);
void graph_write(const Graph *graph, const uint8_t *composite, size_t block_size, uint64_t stream,
                 uint32_t start, size_t count, uint8_t *out, size_t stride);

/* ---- _peel.c, _eliminate.c, _substitute.c: a column is a composite block, a row an equation ---- */

typedef struct {
    uint32_t start, end; /* its columns, in Solver.entries */
    uint32_t block;      /* the received block that it equals, or NONE if it equals zero */
    uint32_t is_pivot;
} Row;

/* A row's unresolved columns. These are apart from the rows so that all of them fit the nearest cache. */
typedef struct {
    uint32_t count;
    uint32_t index_xor; /* names the last one without a search */
} Unknowns;

/* A column's first rows lie side by side, since following links is slow. The rest are linked from one
 * more slot, which makes a cache line in all. */
#define NEAR_ROWS 15
typedef struct {
    uint32_t row, next;
} Link;

enum { UNRESOLVED, PEELED, INACTIVE };

/* A row over the inactive columns, reduced by the dense rows before it. */
typedef struct {
    uint32_t row, pivot;
} DenseRow;

typedef struct {
    const Graph *graph;
    uint64_t eliminate_from;     /* distinct blocks after which a stall starts elimination */
    uint32_t received, distinct; /* blocks named, with and without repeats */
    uint32_t blocks_used;        /* one more than the last received block that the solution reads */
    HashSet seeds;               /* of the names seen */

    Row *rows;
    Unknowns *unknowns;
    uint32_t *ripple, *pairs; /* rows that have come down to one unknown, and to two */
    size_t row_count, row_capacity, ripple_head, ripple_count, pair_count;

    uint32_t *entries;
    Link *links; /* one for each entry, used if its column has no room */
    size_t entry_count, entry_capacity;

    /* For each column. */
    uint8_t *state, *parity;
    uint32_t *row_total, (*near_rows)[NEAR_ROWS + 1];
    uint32_t *origin; /* a peeled column's row; an inactive column's place in `inactive` */
    uint32_t *order;  /* the columns, as they were resolved */
    uint32_t resolved;

    /* Bit vectors over the inactive columns, `words` long. */
    uint32_t *inactive;
    uint32_t inactive_count, rank;
    size_t words;
    uint64_t *depends;    /* for each column, the inactive columns that its value includes */
    uint64_t *reduced;    /* for each dense row, what is left of it */
    uint64_t *reduced_by; /* for each dense row, the earlier ones that were added to it */
    DenseRow *dense;
} Solver;

int solver_init(Solver *solver, const Graph *graph, uint64_t eliminate_from);
void solver_free(Solver *solver);
int solver_add(Solver *solver, uint64_t stream, uint32_t start, size_t count);
uint32_t solver_missing(const Solver *solver);
void solver_resolve(Solver *solver, uint32_t column, uint8_t state, uint32_t origin);
void solver_peel(Solver *solver);
int solver_eliminate(Solver *solver);
void solver_reduce(Solver *solver, uint32_t row);
int solver_substitute(const Solver *solver, const uint8_t *blocks, uint8_t *out, size_t block_size);
/* Overwrites `blocks`, which has room after `blocks_used` for as many more as there are auxiliary blocks. */
int solver_consume(const Solver *solver, uint8_t *blocks, uint8_t *out, size_t block_size);

static inline void solver_use(Solver *solver, const Row *row)
{
    if (row->block != NONE && row->block >= solver->blocks_used)
        solver->blocks_used = row->block + 1;
}

static inline unsigned count_bits(uint64_t word)
{
    word -= word >> 1 & 0x5555555555555555u;
    word = (word & 0x3333333333333333u) + (word >> 2 & 0x3333333333333333u);
    return (unsigned)(((word + (word >> 4)) & 0x0F0F0F0F0F0F0F0Fu) * 0x0101010101010101u >> 56);
}

/* `word` is not zero. */
static inline unsigned lowest_bit(uint64_t word)
{
#ifdef __GNUC__
    return (unsigned)__builtin_ctzll(word);
#else
    return count_bits(~word & (word - 1));
#endif
}

#ifdef __GNUC__
#pragma GCC visibility pop
#endif

#endif

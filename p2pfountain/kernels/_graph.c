/* Which blocks make up each auxiliary and check block, as docs/specs/generator.md specifies, and encoding. */
#include "_coding.h"

#define GAMMA 0x9E3779B97F4A7C15u

static inline uint64_t mix(uint64_t x)
{
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9u;
    x = (x ^ x >> 27) * 0x94D049BB133111EBu;
    return x ^ x >> 31;
}

static inline uint32_t draw(uint64_t *state)
{
    return (uint32_t)(mix(*state += GAMMA) >> 32);
}

static inline uint32_t draw_below(uint64_t *state, uint32_t bound)
{
    return (uint32_t)((uint64_t)draw(state) * bound >> 32);
}

uint64_t graph_seed(uint64_t stream, uint32_t position)
{
    return mix(mix(stream + GAMMA) + position);
}

/* A block that is drawn twice is listed twice, and cancels. */
uint32_t graph_neighbours(const Graph *graph, uint64_t seed, uint32_t neighbours[MAX_DEGREE])
{
    const uint32_t blocks = graph->composite_blocks;
    const uint32_t value = draw(&seed);
    uint32_t degree = graph->least_degree[value >> 24];

    if (!blocks)
        return 0;
    while (degree < graph->max_degree && graph->thresholds[degree - 1] <= value)
        degree++;
    for (uint32_t i = 0; i < degree; i++)
        neighbours[i] = draw_below(&seed, blocks);
    return degree;
}

/* Draws `count` different numbers below `bound`, and returns a hash of the set that they form. */
static uint64_t draw_set(uint64_t *state, uint32_t bound, uint32_t count, uint32_t *set)
{
    uint64_t hash = 0;

    for (uint32_t chosen = 0; chosen < count;) {
        uint32_t earlier = 0;
        set[chosen] = draw_below(state, bound);
        while (set[earlier] != set[chosen])
            earlier++;
        if (earlier == chosen)
            hash += mix(set[chosen++] + GAMMA);
    }
    return hash;
}

static int choose_auxiliary(const Graph *graph, uint32_t degree, uint32_t redraws, uint32_t *choices)
{
    uint64_t state = graph->message_blocks;
    HashSet taken = {0};

    if (hash_set_reserve(&taken, graph->message_blocks))
        return -1;
    for (uint32_t block = 0; block < graph->message_blocks; block++, choices += degree)
        for (uint32_t attempt = 0; attempt <= redraws; attempt++)
            if (hash_set_add(&taken, draw_set(&state, graph->auxiliary_blocks, degree, choices)))
                break;
    free(taken.slots);
    return 0;
}

int graph_init(Graph *graph, uint32_t message_blocks, uint32_t auxiliary_blocks, uint32_t auxiliary_degree,
               uint32_t redraws, const void *thresholds, uint32_t threshold_count)
{
    const size_t edges = (size_t)message_blocks * auxiliary_degree;
    uint32_t *choices = malloc((edges + 1) * sizeof *choices);
    uint32_t *starts = graph->starts = calloc((size_t)auxiliary_blocks + 1, sizeof *starts);
    uint32_t *members = graph->members = malloc((edges + auxiliary_blocks + 1) * sizeof *members);

    graph->message_blocks = message_blocks;
    graph->auxiliary_blocks = auxiliary_blocks;
    graph->composite_blocks = message_blocks + auxiliary_blocks;
    if (!choices || !starts || !members || choose_auxiliary(graph, auxiliary_degree, redraws, choices)) {
        free(choices);
        return -1;
    }

    graph->max_degree = threshold_count + 1;
    if (threshold_count)
        memcpy(graph->thresholds, thresholds, threshold_count * sizeof(uint32_t));
    for (uint32_t top = 0, passed = 0; top < 256; top++) {
        while (passed < threshold_count && graph->thresholds[passed] <= top << 24)
            passed++;
        graph->least_degree[top] = (uint16_t)(passed + 1);
    }

    /* A counting sort: `starts` first holds each list's end, and steps back as the list is filled. */
    for (size_t edge = 0; edge < edges; edge++)
        starts[choices[edge]]++;
    uint32_t total = 0;
    for (uint32_t i = 0; i < auxiliary_blocks; i++) {
        total += starts[i] + 1;
        starts[i] = total - 1;
        members[total - 1] = message_blocks + i;
    }
    starts[auxiliary_blocks] = total;
    for (size_t edge = edges; edge--;)
        members[--starts[choices[edge]]] = (uint32_t)edge / auxiliary_degree;
    free(choices);
    return 0;
}

void graph_free(Graph *graph)
{
    free(graph->starts);
    free(graph->members);
}

void graph_fill_auxiliary(const Graph *graph, uint8_t *composite, size_t block_size)
{
    Sums sums;

    sums_init(&sums, block_size);
    for (uint32_t i = 0; i < graph->auxiliary_blocks; i++) {
        sum_begin(&sums, composite + (graph->message_blocks + i) * block_size);
        for (uint32_t member = graph->starts[i]; member < graph->starts[i + 1] - 1; member++)
            sum_add(&sums, composite + graph->members[member] * block_size);
        sum_end(&sums);
    }
    sums_flush(&sums);
}

void graph_write(const Graph *graph, const uint8_t *composite, size_t block_size, uint64_t stream,
                 uint32_t start, size_t count, uint8_t *out, size_t stride)
{
    uint32_t neighbours[MAX_DEGREE];
    Sums sums;

    sums_init(&sums, block_size);
    for (size_t i = 0; i < count; i++) {
        const uint32_t degree = graph_neighbours(graph, graph_seed(stream, start + (uint32_t)i), neighbours);
        sum_begin(&sums, out + i * stride);
        for (uint32_t k = 0; k < degree; k++)
            sum_add(&sums, composite + neighbours[k] * block_size);
        sum_end(&sums);
    }
    sums_flush(&sums);
}

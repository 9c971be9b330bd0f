/* One XOR kernel. _xor.c includes this once for each instruction set, with these defined:
 * NAME, TARGET (a function attribute), VECTOR (a type) and REGISTERS (how many sums to hold, up to 20).
 *
 * A stretch of the target stays in registers while every source goes by, so each source is read once
 * and the target is written once.
 */

static TARGET ALWAYS_INLINE void JOIN(NAME, _prefetch)(const uint8_t *block, const int whole)
{
    UNROLL for (int i = 0; i <= whole; i++)
        if (i * sizeof(VECTOR) % CACHE_LINE == 0)
            PREFETCH(block + i * sizeof(VECTOR));
}

/* The last vector ends where the stretch ends, so it may overlap the one before. That is safe even
 * when the target is a source, because every load comes before every store. */
static TARGET ALWAYS_INLINE void JOIN(NAME, _stretch)(const uint8_t *const *list, size_t count, size_t from,
                                                      size_t size, const int whole)
{
    const VECTOR zero = {0};
    const size_t last_at = size - sizeof(VECTOR);
    uint8_t *target = (uint8_t *)list[0] + from;
    VECTOR sums[REGISTERS], last = zero, next;

    JOIN(NAME, _prefetch)(list[LOOKAHEAD] + from, whole);
    UNROLL for (int i = 0; i < whole; i++)
        sums[i] = zero;
    for (size_t s = 1; s < count; s++) {
        const uint8_t *source = list[s] + from;
        JOIN(NAME, _prefetch)(list[s + LOOKAHEAD] + from, whole);
        UNROLL for (int i = 0; i < whole; i++) {
            memcpy(&next, source + i * sizeof next, sizeof next);
            sums[i] ^= next;
        }
        memcpy(&next, source + last_at, sizeof next);
        last ^= next;
    }
    UNROLL for (int i = 0; i < whole; i++) {
        next = sums[i];
        memcpy(target + i * sizeof next, &next, sizeof next);
    }
    memcpy(target + last_at, &last, sizeof last);
}

static TARGET ALWAYS_INLINE void JOIN(NAME, _sum)(const uint8_t *const *list, size_t count, size_t size)
{
    const size_t width = sizeof(VECTOR);

    for (size_t from = 0, stretch; from < size; from += stretch) {
        stretch = size - from;
        if (stretch > REGISTERS * width) /* leave at least one whole vector for the last stretch */
            stretch = (REGISTERS - 1) * width;
        /* Sums stay in registers only if their number is a constant. */
#define CASE(whole) \
    case whole: \
        if (whole < REGISTERS) \
            JOIN(NAME, _stretch)(list, count, from, stretch, whole); \
        break;
        switch ((stretch - 1) / width) {
            CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(9)
            CASE(10) CASE(11) CASE(12) CASE(13) CASE(14) CASE(15) CASE(16) CASE(17) CASE(18) CASE(19)
        }
#undef CASE
    }
}

static TARGET void NAME(const uint8_t *const *list, const size_t *ends, size_t sums, size_t block_size)
{
    for (size_t i = 0, start = 0; i < sums; start = ends[i++]) {
        if (block_size < sizeof(VECTOR))
            xor_bytes(list + start, ends[i] - start, block_size);
        else
            JOIN(NAME, _sum)(list + start, ends[i] - start, block_size);
    }
}

#undef NAME
#undef TARGET
#undef VECTOR
#undef REGISTERS

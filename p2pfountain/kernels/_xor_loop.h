/* One XOR kernel. _xor.c includes this once for each instruction set, with these defined:
 * NAME, TARGET (a function attribute), VECTOR (a type) and REGISTERS (how many sums to hold, up to 20).
 *
 * A stretch of the target stays in registers while every source goes by, so each source is read once
 * and the target is written once.
 */

/* The last vector ends where the stretch ends, so it may overlap the one before. That is safe even
 * when the target is a source, because every load comes before every store. */
static TARGET ALWAYS_INLINE void JOIN(NAME, _stretch)(uint8_t *target, const uint8_t *const *sources,
                                                      size_t count, size_t from, size_t size, const int whole)
{
    VECTOR sums[REGISTERS], last, next;
    const size_t last_at = size - sizeof(VECTOR);
    const uint8_t *source = sources[0] + from;

    UNROLL for (int i = 0; i < whole; i++) {
        memcpy(&next, source + i * sizeof next, sizeof next);
        sums[i] = next;
    }
    memcpy(&last, source + last_at, sizeof last);
    for (size_t s = 1; s < count; s++) {
        source = sources[s] + from;
        UNROLL for (int i = 0; i < whole; i++) {
            memcpy(&next, source + i * sizeof next, sizeof next);
            sums[i] ^= next;
        }
        memcpy(&next, source + last_at, sizeof next);
        last ^= next;
    }
    UNROLL for (int i = 0; i < whole; i++) {
        next = sums[i];
        memcpy(target + from + i * sizeof next, &next, sizeof next);
    }
    memcpy(target + from + last_at, &last, sizeof last);
}

static TARGET void NAME(uint8_t *target, const uint8_t *const *sources, size_t count, size_t size)
{
    const size_t width = sizeof(VECTOR);

    if (size < width) {
        xor_bytes(target, sources, count, size);
        return;
    }
    for (size_t from = 0, stretch; from < size; from += stretch) {
        stretch = size - from;
        if (stretch > REGISTERS * width) /* leave at least one whole vector for the last stretch */
            stretch = (REGISTERS - 1) * width;
        /* Sums stay in registers only if their number is a constant. */
#define CASE(whole) \
    case whole: \
        if (whole < REGISTERS) \
            JOIN(NAME, _stretch)(target, sources, count, from, stretch, whole); \
        break;
        switch ((stretch - 1) / width) {
            CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(9)
            CASE(10) CASE(11) CASE(12) CASE(13) CASE(14) CASE(15) CASE(16) CASE(17) CASE(18) CASE(19)
        }
#undef CASE
    }
}

#undef NAME
#undef TARGET
#undef VECTOR
#undef REGISTERS

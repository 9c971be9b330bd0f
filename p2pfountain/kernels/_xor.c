/* The XOR of many blocks, with the widest vectors that the processor turns out to have. */
#include "_coding.h"

#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)

#ifdef __GNUC__
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 20")
typedef uint64_t Plain __attribute__((vector_size(16))); /* SSE2 or NEON, which need no detection */
#else
#define ALWAYS_INLINE inline
#define UNROLL
typedef uint64_t Plain;
#endif

static void xor_bytes(const uint8_t *const *list, size_t count, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        uint8_t sum = 0;
        for (size_t s = 1; s < count; s++)
            sum ^= list[s][i];
        ((uint8_t *)list[0])[i] = sum;
    }
}

#define NAME xor_plain
#define TARGET
#define VECTOR Plain
#define REGISTERS 14
#include "_xor_loop.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define WIDE_VECTORS
typedef uint64_t Vector256 __attribute__((vector_size(32)));
typedef uint64_t Vector512 __attribute__((vector_size(64)));

#define NAME xor_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR Vector256
#define REGISTERS 14
#include "_xor_loop.h"

#define NAME xor_avx512
#define TARGET __attribute__((target("avx512f")))
#define VECTOR Vector512
#define REGISTERS 20 /* a whole block of the size that fits a packet */
#include "_xor_loop.h"
#endif

XorKernel xor_kernels[3];
int xor_kernel_count;

void xor_detect(void)
{
    int count = 0;
#ifdef WIDE_VECTORS
    if (__builtin_cpu_supports("avx512f"))
        xor_kernels[count++] = (XorKernel){"avx512", xor_avx512};
    if (__builtin_cpu_supports("avx2"))
        xor_kernels[count++] = (XorKernel){"avx2", xor_avx2};
#endif
    xor_kernels[count++] = (XorKernel){"plain", xor_plain};
    xor_kernel_count = count;
}

void sums_flush(Sums *sums)
{
    if (!sums->count)
        return;
    for (size_t i = 0; i < LOOKAHEAD; i++)
        sums->list[sums->count + i] = sums->list[sums->count - 1];
    xor_kernels[0].run(sums->list, sums->ends, sums->sum_count, sums->block_size);
    sums->count = sums->sum_count = 0;
}

/* The queue has filled in the middle of a sum: run what there is, and go on from that result. */
void sums_carry(Sums *sums)
{
    const uint8_t *target = sums->list[sums->sum_count ? sums->ends[sums->sum_count - 1] : 0];

    sum_end(sums);
    sums_flush(sums);
    sums->list[0] = sums->list[1] = target;
    sums->count = 2;
}

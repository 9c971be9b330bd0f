/* Multiply-add in GF(256), modulo x^8 + x^4 + x^3 + x^2 + 1, with the best vectors that the processor
 * turns out to have. field.py describes the functions. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum {
    POLYNOMIAL = 0x11D,
    TILE = 256,       /* the bytes of a sum that stay in registers */
    DEPTH = 64,       /* this many tiles fit the first cache with room to spare */
    PACK_FROM = 4,    /* from this many sums on, a compact copy of the tiles pays for itself */
    SHORT_WORK = 1 << 15 /* below this many products, giving up the GIL costs more than the work */
};

/* Adds to one tile `count` tiles that lie `stride` apart, each times its factor. */
typedef void (*Loop)(uint8_t *out, const uint8_t *factors, size_t count, const uint8_t *rows, size_t stride);
typedef struct { const char *name; Loop run; } Kernel;

static uint8_t products[256][256];
static Kernel kernels[3];
static int kernel_count;

static void loop_plain(uint8_t *out, const uint8_t *factors, size_t count, const uint8_t *rows, size_t stride)
{
    for (size_t r = 0; r < count; r++) {
        const uint8_t *times = products[factors[r]], *row = rows + r * stride;
        if (factors[r])
            for (size_t i = 0; i < TILE; i++)
                out[i] ^= times[row[i]];
    }
}

#if defined(__GNUC__) && defined(__x86_64__)
#define WIDE_VECTORS
#elif defined(__GNUC__) && defined(__aarch64__) && defined(__ARM_NEON)
#define NEON /* part of arm64, so it needs no detection */
#endif

#if defined(WIDE_VECTORS) || defined(NEON)
#define EACH(vectors) _Pragma("GCC unroll 16") for (int v = 0; v < (vectors); v++)
static uint8_t high_products[256][16]; /* of each factor and each high half of a byte */
#endif

#ifdef NEON
#include <arm_neon.h>

static void loop_neon(uint8_t *out, const uint8_t *factors, size_t count, const uint8_t *rows, size_t stride)
{
    const uint8x16_t half = vdupq_n_u8(15);
    uint8x16_t sums[TILE / 16];
    EACH(TILE / 16) sums[v] = vld1q_u8(out + 16 * v);
    for (size_t r = 0; r < count; r++) {
        if (!factors[r])
            continue;
        uint8x16_t low = vld1q_u8(products[factors[r]]), high = vld1q_u8(high_products[factors[r]]);
        EACH(TILE / 16) {
            uint8x16_t bytes = vld1q_u8(rows + r * stride + 16 * v);
            sums[v] ^= vqtbl1q_u8(low, bytes & half) ^ vqtbl1q_u8(high, vshrq_n_u8(bytes, 4));
        }
    }
    EACH(TILE / 16) vst1q_u8(out + 16 * v, sums[v]);
}
#endif

#ifdef WIDE_VECTORS
#include <immintrin.h>

static uint64_t bit_matrices[256]; /* GFNI's own multiplication has another polynomial */

__attribute__((target("avx2")))
static void loop_avx2(uint8_t *out, const uint8_t *factors, size_t count, const uint8_t *rows, size_t stride)
{
    const __m256i half = _mm256_set1_epi8(15);
    __m256i sums[TILE / 32];
    EACH(TILE / 32) sums[v] = _mm256_loadu_si256((const void *)(out + 32 * v));
    for (size_t r = 0; r < count; r++) {
        if (!factors[r])
            continue;
        __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)products[factors[r]]));
        __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)high_products[factors[r]]));
        EACH(TILE / 32) {
            __m256i bytes = _mm256_loadu_si256((const void *)(rows + r * stride + 32 * v));
            sums[v] ^= _mm256_shuffle_epi8(low, bytes & half) ^
                       _mm256_shuffle_epi8(high, _mm256_srli_epi16(bytes, 4) & half);
        }
    }
    EACH(TILE / 32) _mm256_storeu_si256((void *)(out + 32 * v), sums[v]);
}

/* Older compilers cannot ask the processor about GFNI. */
#if __GNUC__ >= 11 || (defined(__clang__) && __clang_major__ >= 18)
#define GFNI
__attribute__((target("avx512f,avx512bw,gfni")))
static void loop_gfni(uint8_t *out, const uint8_t *factors, size_t count, const uint8_t *rows, size_t stride)
{
    __m512i sums[TILE / 64];
    EACH(TILE / 64) sums[v] = _mm512_loadu_si512(out + 64 * v);
    for (size_t r = 0; r < count; r++) {
        if (!factors[r])
            continue;
        __m512i matrix = _mm512_set1_epi64((long long)bit_matrices[factors[r]]);
        EACH(TILE / 64)
            sums[v] ^= _mm512_gf2p8affine_epi64_epi8(_mm512_loadu_si512(rows + r * stride + 64 * v), matrix, 0);
    }
    EACH(TILE / 64) _mm512_storeu_si512(out + 64 * v, sums[v]);
}
#endif
#endif

static void prepare(void)
{
    for (int a = 1; a < 256; a++)
        for (int b = 0; b < 256; b++) {
            int doubled = products[a >> 1][b] << 1;
            products[a][b] = (uint8_t)((doubled & 256 ? doubled ^ POLYNOMIAL : doubled) ^ (a & 1 ? b : 0));
        }
#if defined(WIDE_VECTORS) || defined(NEON)
    for (int a = 0; a < 256; a++)
        for (int b = 0; b < 16; b++)
            high_products[a][b] = products[a][b << 4];
#endif
#ifdef NEON
    kernels[kernel_count++] = (Kernel){"neon", loop_neon};
#endif
#ifdef WIDE_VECTORS
    for (int a = 0; a < 256; a++)
        for (int from = 0; from < 8; from++)
            for (int to = 0; to < 8; to++)
                bit_matrices[a] |= (uint64_t)(products[a][1 << from] >> to & 1) << (8 * (7 - to) + from);
#ifdef GFNI
    if (__builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx512bw"))
        kernels[kernel_count++] = (Kernel){"gfni", loop_gfni};
#endif
    if (__builtin_cpu_supports("avx2"))
        kernels[kernel_count++] = (Kernel){"avx2", loop_avx2};
#endif
    kernels[kernel_count++] = (Kernel){"plain", loop_plain};
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static void add_one(Loop run, uint8_t *out, uint8_t factor, const uint8_t *row, size_t width)
{
    size_t at = 0;
    if (!factor)
        return;
    for (; width - at >= TILE; at += TILE)
        run(out + at, &factor, 1, row + at, 0);
    if (at < width) {
        uint8_t sum[TILE] = {0}, rest[TILE] = {0};
        memcpy(sum, out + at, width - at);
        memcpy(rest, row + at, width - at);
        run(sum, &factor, 1, rest, 0);
        memcpy(out + at, sum, width - at);
    }
}

static void add_many(Loop run, uint8_t *out, size_t sums, const uint8_t *factors, const uint8_t *rows,
                     size_t count, size_t width)
{
    /* Rows a power of two apart would evict each other from the cache; packed, they cannot. */
    uint8_t space[DEPTH * TILE + 64], *packed = space + (64 - (uintptr_t)space % 64), sum[TILE] = {0};

    for (size_t at = 0; at < width; at += TILE)
        for (size_t first = 0; first < count; first += DEPTH) {
            size_t size = least(TILE, width - at), depth = least(DEPTH, count - first), stride = width;
            const uint8_t *tiles = rows + first * width + at;
            if (size < TILE || sums >= PACK_FROM) {
                if (size < TILE)
                    memset(packed, 0, depth * TILE);
                for (size_t r = 0; r < depth; r++)
                    memcpy(packed + r * TILE, tiles + r * width, size);
                tiles = packed;
                stride = TILE;
            }
            for (size_t s = 0; s < sums; s++) {
                uint8_t *target = out + s * width + at;
                if (size < TILE)
                    memcpy(sum, target, size);
                run(size < TILE ? sum : target, factors + s * count + first, depth, tiles, stride);
                if (size < TILE)
                    memcpy(target, sum, size);
            }
        }
}

static int overlap(const Py_buffer *a, const Py_buffer *b)
{
    uintptr_t x = (uintptr_t)a->buf, y = (uintptr_t)b->buf;
    return a->len && b->len && x < y + (size_t)b->len && y < x + (size_t)a->len;
}

static PyObject *refuse(const char *why)
{
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

static PyObject *checked(Py_buffer *out, Py_buffer *factors, Py_buffer *rows, Py_ssize_t width, const char *name)
{
    Loop run = NULL;
    for (int i = 0; i < kernel_count && !run; i++)
        if (!name || !strcmp(name, kernels[i].name))
            run = kernels[i].run;
    if (!run)
        return refuse("this machine has no such kernel");
    if (width < 1 || out->len % width || rows->len % width)
        return refuse("the buffers are not whole rows");
    size_t sums = (size_t)(out->len / width), count = (size_t)(rows->len / width), given = (size_t)factors->len;
    if (count ? given % count || given / count != sums : given != 0)
        return refuse("there must be one factor for each sum and row");
    if (overlap(out, rows) || overlap(out, factors))
        return refuse("the output overlaps an input");
    if (!given)
        return Py_NewRef(Py_None);

    PyThreadState *thread = given >= SHORT_WORK / (size_t)width ? PyEval_SaveThread() : NULL;
    if (count == 1)
        for (size_t s = 0; s < sums; s++)
            add_one(run, (uint8_t *)out->buf + s * width, ((uint8_t *)factors->buf)[s], rows->buf, width);
    else
        add_many(run, out->buf, sums, factors->buf, rows->buf, count, width);
    if (thread)
        PyEval_RestoreThread(thread);
    return Py_NewRef(Py_None);
}

static PyObject *multiply_add(PyObject *module, PyObject *args)
{
    Py_buffer out, row;
    uint8_t factor;
    const char *name = NULL;
    if (!PyArg_ParseTuple(args, "w*by*|z", &out, &factor, &row, &name))
        return NULL;
    Py_buffer factors = {.buf = &factor, .len = row.len > 0};
    PyObject *result = out.len == row.len ? checked(&out, &factors, &row, row.len ? row.len : 1, name)
                                          : refuse("the rows differ in length");
    PyBuffer_Release(&out);
    PyBuffer_Release(&row);
    return result;
}

static PyObject *multiply_add_rows(PyObject *module, PyObject *args)
{
    Py_buffer out, factors, rows;
    Py_ssize_t width;
    const char *name = NULL;
    if (!PyArg_ParseTuple(args, "w*y*y*n|z", &out, &factors, &rows, &width, &name))
        return NULL;
    PyObject *result = checked(&out, &factors, &rows, width, name);
    PyBuffer_Release(&out);
    PyBuffer_Release(&factors);
    PyBuffer_Release(&rows);
    return result;
}

static PyObject *loops(PyObject *module, PyObject *unused)
{
    PyObject *names = PyList_New(kernel_count);
    for (int i = 0; names && i < kernel_count; i++) {
        PyObject *name = PyUnicode_FromString(kernels[i].name);
        if (!name || PyList_SetItem(names, i, name))
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"multiply_add", multiply_add, METH_VARARGS, NULL},
    {"multiply_add_rows", multiply_add_rows, METH_VARARGS, NULL},
    {"loops", loops, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_field", NULL, 0, methods};

PyMODINIT_FUNC PyInit__field(void)
{
    if (!kernel_count)
        prepare();
    return PyModule_Create(&definition);
}

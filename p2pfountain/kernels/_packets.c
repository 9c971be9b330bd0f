/* Seal and open batches of data packets. The cryptography is libsodium's: the caller hands over the
 * addresses of PyNaCl's own functions, so that a batch costs one call from Python, not one a packet. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#include "_sizes.h"

enum {
    POSITION_BITS = 13, STREAM_BITS = 29,
    ENCODED = 4, FORWARDED = 5,
    MAX_BATCH = 256,
    SHORT_BATCH = 16 /* below this, giving up the GIL costs more than the work */
};

typedef unsigned long long ull;
typedef int (*Encrypt)(uint8_t *, ull *, const uint8_t *, ull, const uint8_t *, ull, const uint8_t *,
                       const uint8_t *, const uint8_t *);
typedef int (*Decrypt)(uint8_t *, ull *, uint8_t *, const uint8_t *, ull, const uint8_t *, ull,
                       const uint8_t *, const uint8_t *);
typedef struct { Encrypt encrypt; Decrypt decrypt; size_t nonce_size, tag_size; uint8_t key[32]; } Key;
typedef struct { int row, count, kind; uint64_t number, stream; uint32_t segment, position; } Run;

static const char CAPSULE[] = "p2pfountain.key";

static void put(uint8_t *at, uint64_t value, int size) {
    for (int i = 0; i < size; i++) at[i] = (uint8_t)(value >> 8 * i);
}

static uint64_t get(const uint8_t *at, int size) {
    uint64_t value = 0;
    for (int i = 0; i < size; i++) value |= (uint64_t)at[i] << 8 * i;
    return value;
}

static void free_key(PyObject *capsule) { PyMem_Free(PyCapsule_GetPointer(capsule, CAPSULE)); }

static PyObject *new_key(PyObject *module, PyObject *args) {
    ull encrypt, decrypt;
    const char *secret;
    Py_ssize_t nonce_size, tag_size, size;
    if (!PyArg_ParseTuple(args, "KKnny#", &encrypt, &decrypt, &nonce_size, &tag_size, &secret, &size))
        return NULL;
    if (!encrypt || !decrypt || nonce_size < 8 || nonce_size > 16 || tag_size < 16 || tag_size > TRAILER ||
        size < 16 || size > 32)
        return PyErr_Format(PyExc_ValueError, "not a cipher that a batch can use");
    Key *key = PyMem_Calloc(1, sizeof(Key));
    if (!key) return PyErr_NoMemory();
    key->encrypt = (Encrypt)(uintptr_t)encrypt;
    key->decrypt = (Decrypt)(uintptr_t)decrypt;
    key->nonce_size = (size_t)nonce_size;
    key->tag_size = (size_t)tag_size;
    memcpy(key->key, secret, (size_t)size);
    PyObject *capsule = PyCapsule_New(key, CAPSULE, free_key);
    if (!capsule) PyMem_Free(key);
    return capsule;
}

static PyObject *seal(PyObject *module, PyObject *args) {
    PyObject *capsule;
    Py_buffer batch;
    Py_ssize_t row, count;
    unsigned char kind;
    unsigned int session, segment, position;
    ull number, stream;
    if (!PyArg_ParseTuple(args, "Ow*nnbIKIKI", &capsule, &batch, &row, &count, &kind, &session, &number,
                          &segment, &stream, &position)) return NULL;
    const Key *key = PyCapsule_GetPointer(capsule, CAPSULE);
    if (key && (row < 0 || count < 0 || row > batch.len / PACKET || count > batch.len / PACKET - row)) {
        PyErr_SetString(PyExc_ValueError, "the run does not fit the batch");
        key = NULL;
    }
    if (key) {
        PyThreadState *state = count < SHORT_BATCH ? NULL : PyEval_SaveThread();
        uint8_t nonce[16] = {0};
        for (Py_ssize_t i = 0; i < count; i++) {
            uint8_t *packet = (uint8_t *)batch.buf + (row + i) * PACKET, *body = packet + HEADER;
            put(packet, kind, 1), put(packet + 1, session, 3), put(packet + 4, number + i, 4);
            put(body, (((ull)segment << STREAM_BITS | stream) << POSITION_BITS) + position + i, NAME);
            memset(body + NAME + BLOCK, 0, TRAILER);
            memcpy(nonce + key->nonce_size - 8, packet + 4, 4);
            key->encrypt(body, NULL, body, PACKET - HEADER - key->tag_size, packet, HEADER, NULL, nonce, key->key);
        }
        if (state) PyEval_RestoreThread(state);
    }
    PyBuffer_Release(&batch);
    return key ? Py_NewRef(Py_None) : NULL;
}

static int open_all(const Key *key, const uint8_t *batch, int count, uint8_t *out, Run *runs) {
    int rows = 0, found = 0;
    uint8_t nonce[16] = {0}, tail[NAME];
    for (int i = 0; i < count; i++) {
        const uint8_t *packet = batch + i * PACKET;
        if (packet[0] != ENCODED && packet[0] != FORWARDED) continue;
        /* The name lands on the tail of the block before it, which is then put back. So the blocks
         * come out side by side with no second copy. */
        uint8_t *name = out + rows * BLOCK;
        memcpy(tail, name, NAME);
        memcpy(nonce + key->nonce_size - 8, packet + 4, 4);
        int failed = key->decrypt(name, NULL, NULL, packet + HEADER, PACKET - HEADER, packet, HEADER, nonce,
                                  key->key);
        uint64_t whole = get(name, NAME);
        Run next = {rows, 1, packet[0], get(packet + 4, 4), whole >> POSITION_BITS & ((1 << STREAM_BITS) - 1),
                    (uint32_t)(whole >> (POSITION_BITS + STREAM_BITS)), whole & ((1 << POSITION_BITS) - 1)};
        memcpy(name, tail, NAME);
        if (failed) continue;
        rows++;
        Run *last = found ? &runs[found - 1] : NULL;
        if (last && last->kind == next.kind && last->segment == next.segment && last->stream == next.stream &&
            next.number == last->number + last->count && next.position == last->position + last->count)
            last->count++;
        else
            runs[found++] = next;
    }
    return found;
}

static PyObject *open_batch(PyObject *module, PyObject *args) {
    PyObject *capsule, *list = NULL;
    Py_buffer batch, out;
    if (!PyArg_ParseTuple(args, "Oy*w*", &capsule, &batch, &out)) return NULL;
    const Key *key = PyCapsule_GetPointer(capsule, CAPSULE);
    Py_ssize_t count = batch.len / PACKET;
    if (key && (batch.len % PACKET || count > MAX_BATCH || out.len < batch.len)) {
        PyErr_SetString(PyExc_ValueError, "not a whole batch, or no room for its blocks");
        key = NULL;
    }
    if (key) {
        Run runs[MAX_BATCH];
        PyThreadState *state = count < SHORT_BATCH ? NULL : PyEval_SaveThread();
        int found = open_all(key, batch.buf, (int)count, out.buf, runs);
        if (state) PyEval_RestoreThread(state);
        list = PyList_New(found);
        for (int i = 0; list && i < found; i++) {
            const Run *run = &runs[i];
            PyObject *item = Py_BuildValue("iiiKIKI", run->row, run->count, run->kind, (ull)run->number,
                                           (unsigned)run->segment, (ull)run->stream, (unsigned)run->position);
            if (!item || PyList_SetItem(list, i, item)) Py_CLEAR(list);
        }
    }
    PyBuffer_Release(&batch);
    PyBuffer_Release(&out);
    return list;
}

static PyObject *seal_one(PyObject *module, PyObject *args) {
    PyObject *capsule;
    unsigned char kind;
    unsigned int session, number;
    const char *body;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "ObIIy#", &capsule, &kind, &session, &number, &body, &size)) return NULL;
    const Key *key = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!key) return NULL;
    PyObject *result = PyBytes_FromStringAndSize(NULL, HEADER + size + (Py_ssize_t)key->tag_size);
    if (!result) return NULL;
    uint8_t *packet = (uint8_t *)PyBytes_AsString(result), nonce[16] = {0};
    put(packet, kind, 1), put(packet + 1, session, 3), put(packet + 4, number, 4);
    memcpy(nonce + key->nonce_size - 8, packet + 4, 4);
    key->encrypt(packet + HEADER, NULL, (const uint8_t *)body, (ull)size, packet, HEADER, NULL, nonce, key->key);
    return result;
}

static PyObject *open_one(PyObject *module, PyObject *args) {
    PyObject *capsule, *body = NULL;
    Py_buffer view;
    if (!PyArg_ParseTuple(args, "Oy*", &capsule, &view)) return NULL;
    const Key *key = PyCapsule_GetPointer(capsule, CAPSULE);
    const uint8_t *packet = view.buf;
    if (key && view.len < HEADER + (Py_ssize_t)key->tag_size) {
        body = Py_NewRef(Py_None);
    } else if (key && (body = PyBytes_FromStringAndSize(NULL, view.len - HEADER - (Py_ssize_t)key->tag_size))) {
        uint8_t nonce[16] = {0};
        memcpy(nonce + key->nonce_size - 8, packet + 4, 4);
        if (key->decrypt((uint8_t *)PyBytes_AsString(body), NULL, NULL, packet + HEADER, (ull)(view.len - HEADER),
                         packet, HEADER, nonce, key->key)) {
            Py_DECREF(body);
            body = Py_NewRef(Py_None);
        }
    }
    PyBuffer_Release(&view);
    return body;
}

static PyObject *spread(PyObject *module, PyObject *args) {
    Py_buffer blocks, out;
    Py_ssize_t size, stride;
    if (!PyArg_ParseTuple(args, "y*nw*n", &blocks, &size, &out, &stride)) return NULL;
    Py_ssize_t count = size > 0 ? blocks.len / size : 0;
    int fits = size > 0 && stride >= size && blocks.len % size == 0 &&
               (!count || (out.len >= size && count - 1 <= (out.len - size) / stride));
    for (Py_ssize_t i = 0; fits && i < count; i++)
        memmove((char *)out.buf + i * stride, (const char *)blocks.buf + i * size, (size_t)size);
    PyBuffer_Release(&blocks);
    PyBuffer_Release(&out);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "the blocks do not fit");
}

static PyMethodDef methods[] = {
    {"spread", spread, METH_VARARGS, NULL},
    {"seal_one", seal_one, METH_VARARGS, NULL},
    {"open_one", open_one, METH_VARARGS, NULL},
    {"new_key", new_key, METH_VARARGS, NULL},
    {"seal", seal, METH_VARARGS, NULL},
    {"open_batch", open_batch, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_packets", NULL, 0, methods};

PyMODINIT_FUNC PyInit__packets(void) { return PyModule_Create(&definition); }

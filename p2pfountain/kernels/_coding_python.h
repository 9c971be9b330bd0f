/* What the bindings of the _coding extension share. coding.py describes what they export. */
#ifndef P2PFOUNTAIN_CODING_PYTHON_H
#define P2PFOUNTAIN_CODING_PYTHON_H

#ifndef Py_LIMITED_API
#define Py_LIMITED_API 0x030B0000
#endif
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "_coding.h"

typedef struct {
    PyObject_HEAD
    Graph graph;
} GraphObject;

/* The packet engine gets `graph_write` from this attribute. */
#define GRAPH_WRITE_CAPSULE "p2pfountain.kernels._coding.graph_write"

extern PyType_Spec graph_spec, solver_spec;
extern PyObject *graph_type;

/* Consecutive check blocks of one stream. */
typedef struct {
    uint64_t stream;
    uint32_t start;
    size_t count;
} Run;

/* These return -1 with an exception set. */
int parse_run(PyObject *stream, long long start, Py_ssize_t count, Run *run);
int check_room(const char *name, const Py_buffer *buffer, size_t count, Py_ssize_t block_size,
               Py_ssize_t stride);

void free_object(PyObject *self);

/* Taking the GIL back can mean waiting out another thread's whole time slice, so only work that lasts
 * some tens of microseconds gives it up. */
#define HEAVY_BYTES (256 * 1024)
#define HEAVY_ROWS 1024

#define WITHOUT_GIL_IF(heavy, statement) \
    do { \
        PyThreadState *saved = (heavy) ? PyEval_SaveThread() : NULL; \
        statement; \
        if (saved) \
            PyEval_RestoreThread(saved); \
    } while (0)

#endif

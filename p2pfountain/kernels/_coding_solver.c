/* The Python type Solver.
 *
 * Its counters and flags change only under the GIL. They keep a second thread away from a solver that
 * is being changed without it. A finished solver never changes again, so threads may share that.
 */
#include "_coding_python.h"

typedef struct {
    PyObject_HEAD
    PyObject *graph;
    Solver solver;
    uint32_t missing, inactive;
    int busy, out_of_memory;
} SolverObject;

static void solver_dealloc(PyObject *object)
{
    SolverObject *self = (SolverObject *)object;

    solver_free(&self->solver);
    Py_XDECREF(self->graph);
    free_object(object);
}

static PyObject *solver_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"graph", "eliminate_from", NULL};
    PyObject *owner, *threshold;
    uint64_t eliminate_from = UINT64_MAX;
    SolverObject *self;
    int failed;

    if (!PyArg_ParseTupleAndKeywords(args, keywords, "O!O", names, graph_type, &owner, &threshold))
        return NULL;
    if (threshold != Py_None)
        eliminate_from = PyLong_AsUnsignedLongLong(threshold);
    if (PyErr_Occurred() || !(self = (SolverObject *)PyType_GenericAlloc(type, 0)))
        return NULL;
    self->graph = Py_NewRef(owner);

    const Graph *graph = &((GraphObject *)owner)->graph;
    /* Setting up costs far less for each block than solving does. */
    WITHOUT_GIL_IF(graph->message_blocks >= 8 * HEAVY_ROWS,
                   failed = solver_init(&self->solver, graph, eliminate_from));
    if (failed) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    self->missing = solver_missing(&self->solver);
    return (PyObject *)self;
}

static PyObject *add(PyObject *object, PyObject *args)
{
    SolverObject *self = (SolverObject *)object;
    Solver *solver = &self->solver;
    PyObject *stream;
    long long start;
    Py_ssize_t count;
    Run run;
    int failed;

    if (!PyArg_ParseTuple(args, "OLn", &stream, &start, &count) || parse_run(stream, start, count, &run))
        return NULL;
    if (self->busy) {
        PyErr_SetString(PyExc_RuntimeError, "another thread is adding blocks to this solver");
        return NULL;
    }
    if (self->out_of_memory)
        return PyErr_NoMemory();
    if (!self->missing)
        Py_RETURN_TRUE;

    /* Most of the peeling, and all of the inactivation, comes with the last blocks. */
    const int may_finish = run.count >= self->missing && !self->inactive;
    self->busy = 1;
    WITHOUT_GIL_IF(count >= HEAVY_ROWS || (may_finish && solver->graph->message_blocks >= HEAVY_ROWS),
                   failed = solver_add(solver, run.stream, run.start, run.count));
    self->busy = 0;
    if (failed) {
        self->out_of_memory = 1;
        return PyErr_NoMemory();
    }
    self->missing = solver_missing(solver);
    self->inactive = solver->inactive_count;
    return PyBool_FromLong(!self->missing);
}

static PyObject *substitute(PyObject *object, PyObject *args, int consuming)
{
    const SolverObject *self = (SolverObject *)object;
    const Solver *solver = &self->solver;
    const size_t columns = solver->graph->composite_blocks;
    const size_t spare = consuming ? solver->graph->auxiliary_blocks : 0;
    Py_buffer rows, out;
    Py_ssize_t block_size;
    PyObject *result = NULL;
    int failed;

    if (!PyArg_ParseTuple(args, consuming ? "w*w*n" : "y*w*n", &rows, &out, &block_size))
        return NULL;
    if (self->missing) {
        PyErr_Format(PyExc_ValueError, "the message is not known yet: add at least %u more blocks",
                     (unsigned)self->missing);
    } else if (!check_room("rows", &rows, solver->blocks_used + spare, block_size, block_size) &&
               !check_room("out", &out, columns, block_size, block_size)) {
        WITHOUT_GIL_IF(columns >= HEAVY_ROWS || columns * block_size >= HEAVY_BYTES,
                       failed = consuming ? solver_consume(solver, rows.buf, out.buf, block_size)
                                          : solver_substitute(solver, rows.buf, out.buf, block_size));
        result = failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
    }
    PyBuffer_Release(&rows);
    PyBuffer_Release(&out);
    return result;
}

static PyObject *solve(PyObject *object, PyObject *args)
{
    return substitute(object, args, 0);
}

/* As `solve`, but faster, and `rows` is overwritten. After the blocks it must have room for as many more
 * as there are auxiliary blocks. The fallback has no such method. */
static PyObject *consume(PyObject *object, PyObject *args)
{
    return substitute(object, args, 1);
}

static PyObject *get_missing(PyObject *self, void *unused)
{
    (void)unused;
    return PyLong_FromUnsignedLong(((SolverObject *)self)->missing);
}

static PyObject *get_inactive(PyObject *self, void *unused)
{
    (void)unused;
    return PyLong_FromUnsignedLong(((SolverObject *)self)->inactive);
}

static PyMethodDef methods[] = {
    {"add", add, METH_VARARGS, NULL},
    {"solve", solve, METH_VARARGS, NULL},
    {"consume", consume, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyGetSetDef properties[] = {
    {"missing", get_missing, NULL, NULL, NULL},
    {"inactive", get_inactive, NULL, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)solver_new},
    {Py_tp_dealloc, (void *)solver_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_getset, properties},
    {0, NULL},
};

PyType_Spec solver_spec = {"p2pfountain.kernels._coding.Solver", sizeof(SolverObject), 0,
                           Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, slots};

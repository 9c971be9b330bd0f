/* The Python type Graph. It never changes after __new__, so any number of threads may use it. */
#include "_coding_python.h"

static void graph_dealloc(PyObject *self)
{
    graph_free(&((GraphObject *)self)->graph);
    free_object(self);
}

static PyObject *graph_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"message_blocks", "auxiliary_blocks", "auxiliary_degree", "redraws",
                            "thresholds", NULL};
    int message, auxiliary, degree, redraws, failed;
    Py_buffer table;
    GraphObject *self = NULL;

    if (!PyArg_ParseTupleAndKeywords(args, keywords, "iiiiy*", names, &message, &auxiliary, &degree, &redraws,
                                     &table))
        return NULL;
    if (message < 0 || message > (int)MAX_BLOCKS || auxiliary < 0 || auxiliary > (int)MAX_BLOCKS ||
        degree < 0 || degree > auxiliary || degree > MAX_AUXILIARY_DEGREE || redraws < 0 ||
        redraws > MAX_REDRAWS || table.len % 4 || table.len / 4 >= MAX_DEGREE) {
        PyErr_SetString(PyExc_ValueError, "the graph's parameters are out of range");
    } else if ((self = (GraphObject *)PyType_GenericAlloc(type, 0))) {
        WITHOUT_GIL_IF(message >= HEAVY_ROWS,
                       failed = graph_init(&self->graph, message, auxiliary, degree, redraws, table.buf,
                                           (uint32_t)(table.len / 4)));
        if (failed) {
            Py_CLEAR(self);
            PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&table);
    return (PyObject *)self;
}

static PyObject *neighbours(PyObject *self, PyObject *args)
{
    uint32_t found[MAX_DEGREE];
    PyObject *stream;
    long long position;
    Run run;

    if (!PyArg_ParseTuple(args, "OL", &stream, &position) || parse_run(stream, position, 1, &run))
        return NULL;

    const Graph *graph = &((GraphObject *)self)->graph;
    const uint32_t degree = graph_neighbours(graph, graph_seed(run.stream, run.start), found);
    PyObject *list = PyList_New(degree);
    for (uint32_t i = 0; list && i < degree; i++) {
        PyObject *item = PyLong_FromUnsignedLong(found[i]);
        if (!item || PyList_SetItem(list, i, item))
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *fill_auxiliary(PyObject *self, PyObject *args)
{
    const Graph *graph = &((GraphObject *)self)->graph;
    Py_buffer composite;
    Py_ssize_t block_size;

    if (!PyArg_ParseTuple(args, "w*n", &composite, &block_size))
        return NULL;

    const int failed = check_room("the buffer", &composite, graph->composite_blocks, block_size, block_size);
    if (!failed)
        WITHOUT_GIL_IF(graph->composite_blocks * block_size >= HEAVY_BYTES,
                       graph_fill_auxiliary(graph, composite.buf, block_size));
    PyBuffer_Release(&composite);
    return failed ? NULL : Py_NewRef(Py_None);
}

static PyObject *write_blocks(PyObject *self, PyObject *args)
{
    const Graph *graph = &((GraphObject *)self)->graph;
    Py_buffer composite, out;
    Py_ssize_t block_size, count, stride;
    PyObject *stream;
    long long start;
    Run run;

    if (!PyArg_ParseTuple(args, "y*nOLnw*n", &composite, &block_size, &stream, &start, &count, &out, &stride))
        return NULL;

    const int failed =
        parse_run(stream, start, count, &run) ||
        check_room("the buffer", &composite, graph->composite_blocks, block_size, block_size) ||
        check_room("out", &out, run.count, block_size, stride);
    if (!failed)
        WITHOUT_GIL_IF(count >= HEAVY_ROWS || count * block_size >= HEAVY_BYTES,
                       graph_write(graph, composite.buf, block_size, run.stream, run.start, run.count,
                                   out.buf, stride));
    PyBuffer_Release(&composite);
    PyBuffer_Release(&out);
    return failed ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"neighbours", neighbours, METH_VARARGS, NULL},
    {"fill_auxiliary", fill_auxiliary, METH_VARARGS, NULL},
    {"write", write_blocks, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)graph_new},
    {Py_tp_dealloc, (void *)graph_dealloc},
    {Py_tp_methods, methods},
    {0, NULL},
};

PyType_Spec graph_spec = {"p2pfountain.kernels._coding.Graph", sizeof(GraphObject), 0,
                          Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, slots};

/* The _coding module: its argument checks, and the XOR kernel on its own. */
#include "_coding_python.h"

PyObject *graph_type;

int parse_run(PyObject *stream, long long start, Py_ssize_t count, Run *run)
{
    const long long positions = 1LL << 32;
    PyObject *index = PyNumber_Index(stream);

    if (!index)
        return -1;
    run->stream = PyLong_AsUnsignedLongLong(index);
    Py_DECREF(index);
    if (run->stream == UINT64_MAX && PyErr_Occurred()) {
        PyErr_SetString(PyExc_ValueError, "a stream must be from 0 to 2**64 - 1");
        return -1;
    }
    if (start < 0 || start >= positions || count < 0 || count > positions - start) {
        PyErr_Format(PyExc_ValueError, "%zd blocks from position %lld do not fit positions 0 to 2**32 - 1",
                     count, start);
        return -1;
    }
    run->start = (uint32_t)start;
    run->count = (size_t)count;
    return 0;
}

int check_room(const char *name, const Py_buffer *buffer, size_t count, Py_ssize_t block_size,
               Py_ssize_t stride)
{
    if (block_size < 1 || stride < block_size) {
        PyErr_Format(PyExc_ValueError, "blocks of %zd bytes cannot lie %zd bytes apart", block_size, stride);
        return -1;
    }
    /* Dividing cannot overflow, as multiplying could. */
    if (count && (buffer->len < block_size || count - 1 > (size_t)((buffer->len - block_size) / stride))) {
        PyErr_Format(PyExc_ValueError, "%s has %zd bytes, too few for %zu blocks of %zd", name, buffer->len,
                     count, block_size);
        return -1;
    }
    return 0;
}

void free_object(PyObject *self)
{
    PyObject *type = (PyObject *)Py_TYPE(self);

    PyObject_Free(self);
    Py_DECREF(type);
}

static XorFunction *find_kernel(const char *name)
{
    for (int i = 0; i < xor_kernel_count; i++)
        if (!name || !strcmp(name, xor_kernels[i].name))
            return xor_kernels[i].run;
    PyErr_Format(PyExc_ValueError, "this processor has no XOR kernel named %s", name);
    return NULL;
}

static PyObject *xor_blocks(PyObject *module, PyObject *args)
{
    Py_buffer out, blocks;
    PyObject *given, *indices = NULL, *result = NULL;
    const char *name = NULL;
    const uint8_t **list = NULL;
    XorFunction *kernel;

    (void)module;
    if (!PyArg_ParseTuple(args, "w*y*O|z", &out, &blocks, &given, &name))
        return NULL;
    if (!(kernel = find_kernel(name)) || check_room("out", &out, 1, out.len, out.len) ||
        !(indices = PySequence_Tuple(given)))
        goto done;

    const Py_ssize_t count = PyTuple_Size(indices);
    const size_t end = (size_t)count + 1;
    if (!(list = PyMem_Malloc((end + LOOKAHEAD) * sizeof *list))) {
        PyErr_NoMemory();
        goto done;
    }
    for (Py_ssize_t i = 0; i < count; i++) {
        const Py_ssize_t index = PyNumber_AsSsize_t(PyTuple_GetItem(indices, i), NULL);
        if (index < 0 || index >= blocks.len / out.len) {
            if (!PyErr_Occurred())
                PyErr_Format(PyExc_ValueError, "there is no block %zd", index);
            goto done;
        }
        list[i + 1] = (const uint8_t *)blocks.buf + index * out.len;
    }
    list[0] = out.buf;
    for (size_t i = 0; i < LOOKAHEAD; i++)
        list[end + i] = out.buf;
    WITHOUT_GIL_IF((size_t)out.len >= HEAVY_BYTES / end, kernel(list, &end, 1, out.len));
    result = Py_NewRef(Py_None);
done:
    PyMem_Free((void *)list);
    Py_XDECREF(indices);
    PyBuffer_Release(&out);
    PyBuffer_Release(&blocks);
    return result;
}

static PyObject *xor_kernel_names(PyObject *module, PyObject *unused)
{
    PyObject *names = PyList_New(xor_kernel_count);

    (void)module, (void)unused;
    for (int i = 0; names && i < xor_kernel_count; i++) {
        PyObject *name = PyUnicode_FromString(xor_kernels[i].name);
        if (!name || PyList_SetItem(names, i, name))
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef functions[] = {
    {"xor_blocks", xor_blocks, METH_VARARGS, NULL},
    {"xor_kernels", xor_kernel_names, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_coding", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__coding(void)
{
    PyObject *module = PyModule_Create(&definition), *solver_type = NULL;
    PyObject *writer = module ? PyCapsule_New((void *)graph_write, GRAPH_WRITE_CAPSULE, NULL) : NULL;

    xor_detect();
    if (!writer || PyModule_AddObjectRef(module, "graph_write", writer) ||
        !(graph_type = PyType_FromSpec(&graph_spec)) ||
        !(solver_type = PyType_FromSpec(&solver_spec)) ||
        PyModule_AddObjectRef(module, "Graph", graph_type) ||
        PyModule_AddObjectRef(module, "Solver", solver_type))
        Py_CLEAR(module);
    Py_XDECREF(writer);
    Py_XDECREF(solver_type);
    return module;
}

/* The Python type Engine. It checks every argument, and keeps the memory of queued blocks alive.
 *
 * Calls hold the GIL throughout, so only the pump's thread can be in the engine at the same time. Nothing
 * that could run Python code is done under the lock.
 */
#include "../_coding_python.h"
#include "engine.h"

typedef struct {
    PyObject_HEAD
    Engine engine;
    Py_buffer memory;
    Pump *pump;
    Transmit *transmit;
} EngineObject;

typedef struct { Item item; Py_buffer view; PyObject *graph; } Owned;

static PyObject *coding_graph;
static Encode *graph_writer;

#ifndef __linux__
#define pump_lock(pump) (void)0
#define pump_unlock(pump) (void)0
#define pump_collected(pump) (void)0
#define pump_flush(pump) (void)0
#define pump_stop(pump) (void)0
#endif

static Engine *lock(EngineObject *self)
{
    if (self->pump)
        pump_lock(self->pump);
    return &self->engine;
}

static void free_item(Item *item)
{
    PyBuffer_Release(&((Owned *)item)->view);
    Py_XDECREF(((Owned *)item)->graph);
    free(item);
}

static void unlock(EngineObject *self)
{
    Item *item = self->engine.finished;

    self->engine.finished = NULL;
    if (self->pump)
        pump_unlock(self->pump);
    for (Item *next; item; item = next) {
        next = item->next;
        free_item(item);
    }
}

static PyObject *refuse(const char *what) { return PyErr_Format(PyExc_ValueError, "%s", what); }

static int is_time(double value) { return isfinite(value) || refuse("a time must be finite"); }

/* Returns with the lock held, or NULL with an exception. */
static Session *lock_session(EngineObject *self, int index)
{
    Session *session = session_find(lock(self), (uint32_t)index);

    if (!session) {
        unlock(self);
        refuse("there is no such session");
    }
    return session;
}

static PyObject *done(EngineObject *self)
{
    unlock(self);
    return Py_NewRef(Py_None);
}

static int parse_origin(PyObject *value, void *out)
{
    Origin *origin = out;
    char *bytes;
    Py_ssize_t size;

    if (PyBytes_AsStringAndSize(value, &bytes, &size) || (size > LONGEST_ORIGIN && !refuse("a route is too long")))
        return 0;
    *origin = (Origin){.size = (uint8_t)size};
    memcpy(origin->bytes, bytes, (size_t)size);
    return 1;
}

static PyObject *open_session(EngineObject *self, PyObject *args)
{
    double now;
    int index, theirs;
    ull encrypt, decrypt, group;
    Py_ssize_t nonce, tag, send_size, receive_size;
    const char *name, *send_key, *receive_key;

    if (!PyArg_ParseTuple(args, "dii(sKKnn)y#y#K", &now, &index, &theirs, &name, &encrypt, &decrypt, &nonce, &tag,
                          &send_key, &send_size, &receive_key, &receive_size, &group) || !is_time(now))
        return NULL;
    if (!encrypt || !decrypt || nonce < 8 || nonce > 16 || tag < 16 || tag > TRAILER || send_size < 16 ||
        send_size > 32 || receive_size != send_size || (unsigned)(index | theirs) >> INDEX_BITS)
        return refuse("not a cipher, key or index that a session can use");
    Engine *engine = lock(self);
    const int taken = session_find(engine, index) != NULL;
    Session *session = taken ? NULL : session_open(engine, now, index, group);
    if (!session) {
        unlock(self);
        return taken ? refuse("the index is taken") : PyErr_NoMemory();
    }
    session->their_index = theirs;
    session->cipher = (Cipher){(Encrypt *)(uintptr_t)encrypt, (Decrypt *)(uintptr_t)decrypt, nonce, tag};
    memcpy(session->send_key, send_key, send_size), memcpy(session->receive_key, receive_key, send_size);
    return done(self);
}

static PyObject *close_session(EngineObject *self, PyObject *args)
{
    int index;
    Session *session;

    if (!PyArg_ParseTuple(args, "i", &index) || !(session = lock_session(self, index)))
        return NULL;
    session_close(&self->engine, session);
    return done(self);
}

static PyObject *route(EngineObject *self, PyObject *args)
{
    int index;
    Origin origin;
    Session *session;

    if (!PyArg_ParseTuple(args, "iO&", &index, parse_origin, &origin) || !(session = lock_session(self, index)))
        return NULL;
    session_route(&self->engine, session, &origin);
    return done(self);
}

static PyObject *configure(EngineObject *self, PyObject *args)
{
    Settings s;

    if (!PyArg_ParseTuple(args, "(dddddLLL)", &s.limit, &s.batch_time, &s.prompt_gap, &s.lazy_gap,
                          &s.coalescing_delay, &s.window, &s.turn, &s.ack_every))
        return NULL;
    if (!(s.limit >= 0 && s.batch_time >= 0 && s.prompt_gap >= 0 && s.lazy_gap >= 0 && s.coalescing_delay >= 0 &&
          isfinite(s.limit + s.batch_time + s.prompt_gap + s.lazy_gap + s.coalescing_delay)) ||
        s.window < 0 || s.turn < 1 || s.turn > LONGEST_BURST || s.ack_every < 1)
        return refuse("a setting is out of range");
    Engine *engine = lock(self);
    engine->settings = s;
    for (int i = 0; i < 2; i++)
        if (engine->lanes[i].active)
            engine->lanes[i].due_at = -INFINITY;
    return done(self);
}

static PyObject *tune(EngineObject *self, PyObject *args)
{
    int index;
    Tuning t;
    Session *session;

    if (!PyArg_ParseTuple(args, "i(ddLLLLLLipp)", &index, &t.rate, &t.ack_delay, &t.window, &t.acknowledged,
                          &t.expected, &t.skip_at, &t.wake_at_blocks, &t.low_water, &t.packet_blocks, &t.eager,
                          &t.counted))
        return NULL;
    if (!(t.rate > 0 && t.ack_delay >= 0 && isfinite(t.rate + t.ack_delay)) || t.packet_blocks < 1 ||
        t.packet_blocks > MOST_BLOCKS || (t.window | t.acknowledged | t.expected | t.skip_at) < 0)
        return refuse("a session's setting is out of range");
    if (!(session = lock_session(self, index)))
        return NULL;
    session_tune(&self->engine, session, &t);
    return done(self);
}

/* Queue `owned`, or free it if `fault` says what is wrong with it. */
static PyObject *queue_owned(EngineObject *self, int index, Owned *owned, const char *fault)
{
    Session *session = fault ? (Session *)refuse(fault) : lock_session(self, index);

    if (!session) {
        free_item(&owned->item);
        return NULL;
    }
    owned->item.memory = owned->view.buf, owned->item.size = (size_t)owned->view.len;
    session_queue(&self->engine, session, &owned->item);
    return done(self);
}

static PyObject *send_blocks(EngineObject *self, PyObject *args)
{
    int index, kind, segment, stream, position, count, size;
    ull tag;
    PyObject *graph;
    Owned *owned = calloc(1, sizeof(Owned));

    if (!owned || !PyArg_ParseTuple(args, "iKiiiiiy*iO", &index, &tag, &kind, &segment, &stream, &position, &count,
                                    &owned->view, &size, &graph)) {
        free(owned);
        return PyErr_Occurred() ? NULL : PyErr_NoMemory();
    }
    const int coded = (PyObject *)Py_TYPE(graph) == coding_graph;
    const Graph *drawn = coded ? &((GraphObject *)graph)->graph : NULL;
    const char *fault =
        (kind != ENCODED && kind != FORWARDED) || (unsigned)segment >> SEGMENT_BITS || (unsigned)stream >> STREAM_BITS ||
                position < 0 || count < 1 || count > (1 << POSITION_BITS) - position || size < 1 || size > BLOCK
            ? "the blocks have no such name or size"
        : !coded && graph != Py_None ? "not a graph"
        : owned->view.len < (coded ? (int64_t)drawn->composite_blocks * size : (int64_t)(count - 1) * size + 1)
            ? "the memory is too short for the blocks"
            : NULL;
    owned->graph = Py_NewRef(graph);
    owned->item = (Item){.tag = tag, .block_size = size, .graph = drawn, .kind = kind, .segment = segment,
                         .stream = stream, .position = position, .count = count};
    return queue_owned(self, index, owned, fault);
}

static PyObject *send_control(EngineObject *self, PyObject *args)
{
    int index, copies, blocks;
    ull tag;
    PyObject *body;

    if (!PyArg_ParseTuple(args, "iKSii", &index, &tag, &body, &copies, &blocks))
        return NULL;
    Owned *owned = calloc(1, sizeof(Owned));
    if (!owned || PyObject_GetBuffer(body, &owned->view, PyBUF_SIMPLE)) {
        free(owned);
        return PyErr_NoMemory();
    }
    const size_t size = (size_t)owned->view.len;
    const uint8_t first = size ? *(uint8_t *)owned->view.buf : 0;
    const int fits = blocks >= 1 && blocks <= MOST_BLOCKS && copies >= 1 && copies <= 8 && first >= 0x80 &&
                     first <= 0x8D && size <= packet_size(blocks) - HEADER - (blocks > 1 ? 16 : TRAILER + 12);
    owned->item = (Item){.tag = tag, .kind = CONTROL | (unsigned)(fits ? blocks - 1 : 0) << 4, .count = copies};
    return queue_owned(self, index, owned, fits ? NULL : "not a map that fits a control packet");
}

static PyObject *recall(EngineObject *self, PyObject *args)
{
    int index;
    ull tag;
    Session *session;

    if (!PyArg_ParseTuple(args, "iK", &index, &tag) || !(session = lock_session(self, index)))
        return NULL;
    const uint32_t unsent = session_recall(&self->engine, session, tag);
    unlock(self);
    return PyLong_FromUnsignedLong(unsent);
}

static PyObject *seal(EngineObject *self, PyObject *args)
{
    int index;
    const char *body;
    Py_ssize_t size;
    Session *session;
    uint8_t packet[PACKET];

    if (!PyArg_ParseTuple(args, "iy#", &index, &body, &size))
        return NULL;
    if (size > PACKET - HEADER - TRAILER)
        return refuse("the body does not fit a control packet");
    if (!(session = lock_session(self, index)))
        return NULL;
    memcpy(packet + HEADER, body, (size_t)size);
    size = (Py_ssize_t)session_seal(session, CONTROL, packet, (size_t)size, 1);
    unlock(self);
    return PyBytes_FromStringAndSize((char *)packet, size);
}

static PyObject *receive(EngineObject *self, PyObject *args)
{
    double now;
    Origin origin;
    Py_buffer data;
    size_t taken = 0;

    if (!PyArg_ParseTuple(args, "dO&y*", &now, parse_origin, &origin, &data))
        return NULL;
    if (is_time(now)) {
        taken = engine_receive(lock(self), now, &origin, data.buf, (size_t)data.len);
        unlock(self);
    }
    PyBuffer_Release(&data);
    return PyErr_Occurred() ? NULL : PyLong_FromSize_t(taken);
}

static PyObject *transmit(EngineObject *self, PyObject *args)
{
    double now;

    if (!PyArg_ParseTuple(args, "d", &now) || !is_time(now))
        return NULL;
    if (!self->transmit && !(self->transmit = malloc(sizeof(Transmit))))
        return PyErr_NoMemory();
    const Transmit *out = self->transmit;
    Engine *engine = lock(self);
    PyObject *packets = NULL;
    const int made = engine_transmit(engine, &engine->lanes[0], now, self->transmit);
    const uint32_t index = out->index, copies = out->copies;
    if (made)
        packets = PyBytes_FromStringAndSize((const char *)out->bytes, (Py_ssize_t)out->size);
    unlock(self);
    return made ? Py_BuildValue("INI", index, packets, copies) : Py_NewRef(Py_None);
}

static PyObject *build_event(const Event *e)
{
    const char *origin = (const char *)e->origin.bytes;
    const Py_ssize_t size = e->origin.size, start = (Py_ssize_t)e->offset, end = start + (Py_ssize_t)e->size;

    switch (e->type) {
    case STRAY_EVENT:
        return Py_BuildValue("iIdy#nn", e->type, e->index, e->at, origin, size, start, end);
    case CONTROL_EVENT:
        return Py_BuildValue("iIdy#nniK", e->type, e->index, e->at, origin, size, start, end, e->newest,
                             (ull)e->number);
    case BLOCKS_EVENT:
        return Py_BuildValue("iIdy#nniiIIII", e->type, e->index, e->at, origin, size, start, end, e->newest, e->flag,
                             e->kind, e->segment, e->stream, e->position);
    case SENT_EVENT:
        return Py_BuildValue("iIdKKIIi", e->type, e->index, e->at, (ull)e->number, (ull)e->tag, e->count, e->kind,
                             e->flag);
    default:
        return Py_BuildValue("iIdK", e->type, e->index, e->at, (ull)e->number);
    }
}

static PyObject *collect(EngineObject *self, PyObject *args)
{
    double now;

    if (!PyArg_ParseTuple(args, "d", &now) || !is_time(now))
        return NULL;
    Engine *engine = lock(self);
    Event *events = engine->events;
    const size_t count = engine->event_count;
    engine->events = NULL, engine->event_capacity = 0;
    engine_next_period(engine, now);
    if (self->pump)
        pump_collected(self->pump);
    unlock(self);
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (size_t i = 0; list && i < count; i++) {
        PyObject *event = build_event(&events[i]);
        if (!event || PyList_SetItem(list, (Py_ssize_t)i, event))
            Py_CLEAR(list);
    }
    free(events);
    return list;
}

static PyObject *deadlines(EngineObject *self, PyObject *unused)
{
    const Engine *engine = lock(self);
    const double wake_at = engine->wake_at, due_at = engine->lanes[0].due_at;

    unlock(self);
    return Py_BuildValue("dd", wake_at, due_at);
}

static PyObject *flush(EngineObject *self, PyObject *unused)
{
    lock(self);
    if (self->pump)
        pump_flush(self->pump);
    return done(self);
}

#ifdef __linux__
static PyObject *start(EngineObject *self, PyObject *args)
{
    PumpOptions options;
    Py_ssize_t quiet;
    int signal;

    if (!PyArg_ParseTuple(args, "ipddn", &options.socket, &options.offload, &options.clock_offset,
                          &options.offload_retry, &quiet) || !is_time(options.clock_offset + options.offload_retry))
        return NULL;
    if (self->pump || quiet < 0 || self->engine.half < 1 << 17)
        return refuse("the pump is running, or has too little memory");
    options.quiet = (size_t)quiet;
    self->pump = pump_start(&self->engine, &options, &signal);
    return self->pump ? PyLong_FromLong(signal) : PyErr_SetFromErrno(PyExc_OSError);
}

static PyObject *failed_sends(EngineObject *self, PyObject *unused)
{
    Failure failures[MOST_FAILURES];

    lock(self);
    const size_t count = self->pump ? pump_take_failures(self->pump, failures) : 0;
    unlock(self);
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (size_t i = 0; list && i < count; i++) {
        const Origin *route = &failures[i].route;
        PyObject *pair = Py_BuildValue("y#i", (const char *)route->bytes, (Py_ssize_t)route->size, failures[i].error);
        if (!pair || PyList_SetItem(list, (Py_ssize_t)i, pair))
            Py_CLEAR(list);
    }
    return list;
}
#endif

static PyObject *stop(EngineObject *self, PyObject *unused)
{
    if (self->pump)
        pump_stop(self->pump);
    self->pump = NULL;
    return done(self);
}

static PyObject *engine_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    EngineObject *self = (EngineObject *)PyType_GenericAlloc(type, 0);

    if (self && (!PyArg_ParseTuple(args, "w*", &self->memory) ||
                 (self->memory.len < 1 << 15 && !refuse("the memory is too small"))))
        Py_CLEAR(self);
    if (self)
        engine_init(&self->engine, self->memory.buf, (size_t)self->memory.len, graph_writer);
    return (PyObject *)self;
}

static void engine_dealloc(EngineObject *self)
{
    PyObject *type = (PyObject *)Py_TYPE((PyObject *)self);

    Py_DECREF(stop(self, NULL));
    engine_clear(&self->engine);
    unlock(self);
    PyBuffer_Release(&self->memory);
    free(self->transmit);
    PyObject_Free(self);
    Py_DECREF(type);
}

#define METHOD(name, function, flags) {name, (PyCFunction)function, flags, NULL}
static PyMethodDef methods[] = {
    METHOD("open", open_session, METH_VARARGS), METHOD("close", close_session, METH_VARARGS),
    METHOD("route", route, METH_VARARGS), METHOD("configure", configure, METH_VARARGS),
    METHOD("tune", tune, METH_VARARGS), METHOD("send_blocks", send_blocks, METH_VARARGS),
    METHOD("send_control", send_control, METH_VARARGS), METHOD("recall", recall, METH_VARARGS),
    METHOD("seal", seal, METH_VARARGS), METHOD("receive", receive, METH_VARARGS),
    METHOD("transmit", transmit, METH_VARARGS), METHOD("collect", collect, METH_VARARGS),
    METHOD("deadlines", deadlines, METH_NOARGS), METHOD("flush", flush, METH_NOARGS),
    METHOD("stop", stop, METH_NOARGS),
#ifdef __linux__
    METHOD("start", start, METH_VARARGS), METHOD("failed_sends", failed_sends, METH_NOARGS),
#endif
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)engine_new}, {Py_tp_dealloc, (void *)engine_dealloc}, {Py_tp_methods, methods}, {0, NULL},
};
static PyType_Spec spec = {"p2pfountain.kernels._engine.Engine", sizeof(EngineObject), 0,
                           Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_engine", .m_size = -1};

PyMODINIT_FUNC PyInit__engine(void)
{
    PyObject *coding = PyImport_ImportModule("p2pfountain.kernels._coding"), *module = NULL, *type = NULL;

    if (coding && (coding_graph = PyObject_GetAttrString(coding, "Graph")) &&
        (graph_writer = (Encode *)PyCapsule_Import(GRAPH_WRITE_CAPSULE, 0)) && (type = PyType_FromSpec(&spec)) &&
        (module = PyModule_Create(&definition)) && PyModule_AddObjectRef(module, "Engine", type))
        Py_CLEAR(module);
    Py_XDECREF(coding), Py_XDECREF(type);
    return module;
}

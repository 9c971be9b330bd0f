/* Drain a UDP socket on Linux in one call from Python. Many paths give no receive offload, and then a
 * call for each datagram would cost more than everything else that is done with it. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#ifdef __linux__
#include <errno.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>

#include "_sizes.h"

enum { LARGEST_READ = 1 << 16, MOST_READS = 256, GRO_OPTION = 104, LOCAL = 20 };

/* Datagrams of `each` bytes from one source, side by side; the last may be shorter. */
typedef struct {
    struct sockaddr_in6 source;
    socklen_t source_size;
    unsigned char local[LOCAL];
    int local_size, each;
    size_t start, end;
} Batch;

/* The interface is left as zero, so that the routing table picks the way back. */
static void read_ancillary(struct msghdr *message, Batch *batch) {
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        size_t size = item->cmsg_len - CMSG_LEN(0);
        if (item->cmsg_level == IPPROTO_UDP && item->cmsg_type == GRO_OPTION && size >= sizeof(int)) {
            memcpy(&batch->each, CMSG_DATA(item), sizeof(int));
        } else if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_PKTINFO && size >= 20) {
            memcpy(batch->local, CMSG_DATA(item), 16);
            batch->local_size = 20;
        } else if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_PKTINFO && size >= 12) {
            memcpy(batch->local + 4, CMSG_DATA(item) + 4, 8);
            batch->local_size = 12;
        }
    }
}

static int continues(const Batch *last, const Batch *next) {
    return last->each == PACKET && next->each == PACKET && (last->end - last->start) % PACKET == 0 &&
           last->source_size == next->source_size && !memcmp(&last->source, &next->source, next->source_size) &&
           !memcmp(last->local, next->local, LOCAL);
}

static int read_all(int socket, char *buffer, size_t room, Batch *batches, int *emptied) {
    int count = 0;
    size_t used = 0;
    for (int reads = 0; reads < MOST_READS && room - used >= LARGEST_READ; reads++) {
        Batch next = {0};
        union { char bytes[128]; struct cmsghdr aligned; } ancillary;
        struct iovec place = {buffer + used, LARGEST_READ};
        struct msghdr message = {.msg_name = &next.source, .msg_namelen = sizeof next.source, .msg_iov = &place,
                                 .msg_iovlen = 1, .msg_control = &ancillary, .msg_controllen = sizeof ancillary};
        ssize_t size = recvmsg(socket, &message, MSG_DONTWAIT);
        if (size < 0 && (errno == EAGAIN || errno == EBADF || errno == ENOTSOCK)) {
            *emptied = 1;
            break;
        }
        if (size <= 0 || message.msg_namelen > sizeof next.source) continue; /* or an ICMP error */
        next.source_size = message.msg_namelen;
        next.each = (int)size;
        read_ancillary(&message, &next);
        if (next.each <= 0 || next.each > PACKET) continue;
        next.start = used;
        next.end = used += (size_t)size;
        if (count && continues(&batches[count - 1], &next))
            batches[count - 1].end = used;
        else
            batches[count++] = next;
    }
    return count;
}

static PyObject *drain(PyObject *module, PyObject *args) {
    int socket, count, emptied = 0;
    Py_buffer buffer;
    if (!PyArg_ParseTuple(args, "iw*", &socket, &buffer)) return NULL;
    Batch batches[MOST_READS];
    Py_BEGIN_ALLOW_THREADS
    count = read_all(socket, buffer.buf, (size_t)buffer.len, batches, &emptied);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&buffer);
    PyObject *list = PyList_New(count);
    for (int i = 0; list && i < count; i++) {
        const Batch *batch = &batches[i];
        PyObject *item = Py_BuildValue("y#y#nni", &batch->source, (Py_ssize_t)batch->source_size, batch->local,
                                       (Py_ssize_t)batch->local_size, (Py_ssize_t)batch->start,
                                       (Py_ssize_t)batch->end, batch->each);
        if (!item || PyList_SetItem(list, i, item)) Py_CLEAR(list);
    }
    return list ? Py_BuildValue("NO", list, emptied ? Py_True : Py_False) : NULL;
}
#endif

static PyMethodDef methods[] = {
#ifdef __linux__
    {"drain", drain, METH_VARARGS, NULL},
#endif
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_datagrams", NULL, 0, methods};

PyMODINIT_FUNC PyInit__datagrams(void) { return PyModule_Create(&definition); }

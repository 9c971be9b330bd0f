/* The thread that runs the engine on a UDP socket. It never takes the GIL, nor makes a system call that can
 * be slow while it holds the lock. */
#ifdef __linux__
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "engine.h"

enum {
    SEGMENT_OPTION = 103, GRO_OPTION = 104,
    /* An origin is a socket address padded to this size, and then the packet information, if there is any. */
    ADDRESS = sizeof(struct sockaddr_in6),
    LARGEST_READ = 1 << 16, READS = 16,
    MOST_A_DRAIN = 1 << 20, SENDS = 8, /* then the other direction has its turn */
    ROUTES = 256
};

typedef union { char bytes[128]; size_t aligned; } Ancillary;
typedef struct { uint8_t address[ADDRESS]; double until; } Refusal;

struct Pump {
    Engine *engine;
    PumpOptions options;
    pthread_t thread;
    pthread_mutex_t lock;
    int kick, signal; /* event descriptors: to the thread, and from it */
    int stopping, signalled, short_of_room;
    double asleep_until;
    Failure failures[MOST_FAILURES]; /* until Python takes them */
    size_t failure_count;

    /* The thread's own. */
    Refusal refusals[ROUTES]; /* routes that refused offload; two in one place only cost another try */
    Transmit transmit;
    uint8_t received[READS][LARGEST_READ];
};

void pump_lock(Pump *pump) { pthread_mutex_lock(&pump->lock); }
void pump_unlock(Pump *pump) { pthread_mutex_unlock(&pump->lock); }

static double clock_now(const Pump *pump)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9 + pump->options.clock_offset;
}

/* Returns the size of each datagram. The interface is left as zero, so that routing picks the way back. */
static size_t read_ancillary(struct msghdr *message, size_t size, Origin *origin)
{
    int each = 0;

    origin->size = ADDRESS;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        const size_t length = item->cmsg_len - CMSG_LEN(0);
        if (item->cmsg_level == IPPROTO_UDP && item->cmsg_type == GRO_OPTION && length >= sizeof each) {
            memcpy(&each, CMSG_DATA(item), sizeof each);
        } else if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_PKTINFO && length >= 20) {
            memcpy(origin->bytes + ADDRESS, CMSG_DATA(item), 16);
            origin->size = ADDRESS + 20;
        } else if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_PKTINFO && length >= 12) {
            memcpy(origin->bytes + ADDRESS + 4, CMSG_DATA(item) + 4, 8);
            origin->size = ADDRESS + 12;
        }
    }
    return each > 0 ? (size_t)each : size;
}

/* Read until the socket is empty, or for a while. Returns the bytes, and sets `more` if it may have more. */
static size_t drain(Pump *pump, size_t room, int *more)
{
    size_t total = 0;

    for (*more = 1; *more && total < MOST_A_DRAIN && room >= LARGEST_READ;) {
        struct mmsghdr messages[READS];
        struct iovec places[READS];
        struct sockaddr_in6 sources[READS];
        Ancillary ancillary[READS];
        const int wanted = (int)MIN(room / LARGEST_READ, READS);

        memset(sources, 0, sizeof sources);
        for (int i = 0; i < wanted; i++) {
            places[i] = (struct iovec){pump->received[i], LARGEST_READ};
            messages[i].msg_hdr = (struct msghdr){
                .msg_name = &sources[i], .msg_namelen = ADDRESS, .msg_iov = &places[i], .msg_iovlen = 1,
                .msg_control = &ancillary[i], .msg_controllen = sizeof(Ancillary)};
        }
        const int count = recvmmsg(pump->options.socket, messages, wanted, MSG_DONTWAIT, NULL);
        const double now = clock_now(pump);
        *more = count == wanted;
        for (int i = 0; i < count; i++) {
            Origin origin = {0};
            const size_t size = MIN(messages[i].msg_len, LARGEST_READ);
            const size_t each = read_ancillary(&messages[i].msg_hdr, size, &origin);
            memcpy(origin.bytes, &sources[i], ADDRESS);
            pump_lock(pump);
            for (size_t at = 0; at < size; at += each)
                engine_receive(pump->engine, now, &origin, pump->received[i] + at, MIN(each, size - at));
            room = engine_room(pump->engine);
            pump_unlock(pump);
            total += MAX(size, PACKET); /* so that a flood of tiny datagrams also ends a drain */
        }
    }
    return total;
}

static void add_ancillary(struct msghdr *message, int level, int type, const void *data, size_t size)
{
    struct cmsghdr *item = (struct cmsghdr *)((char *)message->msg_control + message->msg_controllen);

    item->cmsg_level = level, item->cmsg_type = type, item->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(item), data, size);
    message->msg_controllen += CMSG_SPACE(size);
}

/* Returns 0 or errno. With `each`, the kernel cuts the bytes into datagrams. */
static int send_one(Pump *pump, Origin *route, uint8_t *bytes, size_t size, uint16_t each)
{
    Ancillary ancillary = {{0}};
    struct iovec place = {bytes, size};
    struct sockaddr_in6 address;
    struct msghdr message = {.msg_name = &address, .msg_namelen = ADDRESS, .msg_iov = &place, .msg_iovlen = 1,
                             .msg_control = &ancillary};

    memcpy(&address, route->bytes, ADDRESS);
    if (each)
        add_ancillary(&message, IPPROTO_UDP, SEGMENT_OPTION, &each, sizeof each);
    if (route->size == ADDRESS + 20)
        add_ancillary(&message, IPPROTO_IPV6, IPV6_PKTINFO, route->bytes + ADDRESS, 20);
    else if (route->size == ADDRESS + 12)
        add_ancillary(&message, IPPROTO_IP, IP_PKTINFO, route->bytes + ADDRESS, 12);
    return sendmsg(pump->options.socket, &message, MSG_DONTWAIT) < 0 ? errno : 0;
}

static Refusal *refusal_of(Pump *pump, const Origin *route)
{
    uint32_t hash = 2166136261u; /* FNV-1a */

    for (int i = 0; i < ADDRESS; i++)
        hash = (hash ^ route->bytes[i]) * 16777619u;
    return &pump->refusals[(hash ^ hash >> 16) % ROUTES];
}

/* Keep the last error of each route for Python, unless it says only that a buffer is full. */
static void note_failure(Pump *pump, const Origin *route, int error)
{
    size_t at = 0;

    if (error == EAGAIN || error == ENOBUFS)
        return;
    pump_lock(pump);
    while (at < pump->failure_count && memcmp(pump->failures[at].route.bytes, route->bytes, ADDRESS))
        at++;
    if (at < MOST_FAILURES) {
        pump->failures[at] = (Failure){*route, error};
        pump->failure_count = MAX(pump->failure_count, at + 1);
    }
    pump_unlock(pump);
}

size_t pump_take_failures(Pump *pump, Failure out[MOST_FAILURES])
{
    const size_t count = pump->failure_count;

    memcpy(out, pump->failures, count * sizeof(Failure));
    pump->failure_count = 0;
    return count;
}

static int refuses_offload(int error)
{
    return error == EMSGSIZE || error == EINVAL || error == EIO || error == ENOPROTOOPT || error == EOPNOTSUPP;
}

/* A failed send is a lost packet. */
static void send_all(Pump *pump, Transmit *out, double now)
{
    Refusal *refusal = out->size > PACKET ? refusal_of(pump, &out->route) : NULL;
    const int offload = refusal && pump->options.offload &&
                        (now >= refusal->until || memcmp(refusal->address, out->route.bytes, ADDRESS));
    int error = 0;

    if (offload) {
        error = send_one(pump, &out->route, out->bytes, out->size, (uint16_t)out->each);
        if (!error)
            return;
        if (!refuses_offload(error) && error != ENETUNREACH && error != EADDRNOTAVAIL) {
            note_failure(pump, &out->route, error);
            return;
        }
    }
    /* Without offload a large packet could go out in fragments. It must be seen to be lost. */
    for (size_t at = 0; at < out->size && out->each <= PACKET; at += out->each)
        if ((error = send_one(pump, &out->route, out->bytes + at, MIN(out->each, out->size - at), 0)))
            break;
    if (offload && !error) { /* They went out one by one, so it was the offload that failed. */
        memcpy(refusal->address, out->route.bytes, ADDRESS);
        refusal->until = now + pump->options.offload_retry;
    } else if (out->route.size > ADDRESS && (error == EINVAL || error == ENETUNREACH || error == EADDRNOTAVAIL)) {
        /* The address that was contacted is no longer ours. The peer will follow us to another. */
        out->route.size = ADDRESS;
        send_all(pump, out, now);
    } else if (error && !(out->each > PACKET && refuses_offload(error))) {
        note_failure(pump, &out->route, error);
    }
}

static void send_due(Pump *pump)
{
    for (int i = 0; i < SENDS; i++) {
        pump_lock(pump);
        const double now = clock_now(pump);
        const int made = engine_transmit(pump->engine, &pump->engine->lanes[1], now, &pump->transmit);
        pump_unlock(pump);
        if (!made)
            return;
        for (uint32_t copy = 0; copy < pump->transmit.copies; copy++)
            send_all(pump, &pump->transmit, now);
    }
}

static void *run(void *argument)
{
    Pump *pump = argument;
    Engine *engine = pump->engine;
    double listen_at = -INFINITY;
    eventfd_t ignored;

    for (int more = 0, readable = 1;;) {
        pump_lock(pump);
        const size_t room = engine_room(engine);
        /* Where timers are coarse, it is the arriving acknowledgements that pace a sender. */
        const double wanted = engine->settings.coalescing_delay, delay = engine->lateness < 2 * wanted ? wanted : 0;
        pump->asleep_until = -INFINITY;
        pump_unlock(pump);
        if (readable) {
            /* Each waking costs as much as a dozen datagrams. But a busy socket could overflow. */
            const size_t received = drain(pump, room, &more);
            listen_at = received && received < pump->options.quiet && !more ? clock_now(pump) + delay : -INFINITY;
        }
        send_due(pump);

        pump_lock(pump);
        const double now = clock_now(pump);
        const int stopping = pump->stopping, full = pump->short_of_room = engine_room(engine) < LARGEST_READ;
        const int signal = !pump->signalled && (now >= engine->wake_at || full), listening = now >= listen_at;
        pump->signalled |= signal;
        double until = MIN(engine->lanes[1].due_at, pump->signalled ? INFINITY : engine->wake_at);
        until = pump->asleep_until = MIN(until, listening ? INFINITY : listen_at);
        if (signal)
            eventfd_write(pump->signal, 1);
        pump_unlock(pump);
        if (stopping)
            return NULL;

        struct pollfd waits[2] = {{pump->kick, POLLIN, 0}, {pump->options.socket, POLLIN, 0}};
        const double wait = MIN(MAX(until - now, 0.0), 3600.0);
        const struct timespec timeout = {(time_t)wait, (long)((wait - (time_t)wait) * 1e9)};
        if (wait > 0 && ppoll(waits, listening && !full ? 2 : 1, &timeout, NULL) > 0 && waits[0].revents)
            eventfd_read(pump->kick, &ignored);
        /* Awake anyway, it reads the socket too, which puts off the waking for that. */
        readable = !wait || !listening || full || waits[1].revents;
    }
}

/* Python has taken the events. */
void pump_collected(Pump *pump)
{
    eventfd_t ignored;

    if (pump->signalled)
        eventfd_read(pump->signal, &ignored);
    pump->signalled = 0;
}

/* Wake the thread if Python has given it work that is due before it would wake. */
void pump_flush(Pump *pump)
{
    Engine *engine = pump->engine;
    Lane *lane = &engine->lanes[1];

    if (pump->asleep_until == -INFINITY)
        return;
    if (pump->short_of_room ||
        (lane->due_at == -INFINITY && engine_due(engine, lane, clock_now(pump)) < pump->asleep_until)) {
        pump->asleep_until = -INFINITY;
        eventfd_write(pump->kick, 1);
    }
}

static void release(Pump *pump)
{
    const int descriptors[] = {pump->kick, pump->signal, pump->options.socket};

    for (int i = 0; i < 3; i++)
        if (descriptors[i] >= 0)
            close(descriptors[i]);
    pthread_mutex_destroy(&pump->lock);
    free(pump);
}

Pump *pump_start(Engine *engine, const PumpOptions *options, int *signal)
{
    Pump *pump = calloc(1, sizeof(Pump));
    sigset_t all, before;
    int error;

    if (!pump)
        return NULL;
    pthread_mutex_init(&pump->lock, NULL);
    pump->engine = engine, pump->options = *options, pump->asleep_until = -INFINITY;
    pump->kick = pump->signal = -1;
    /* Its own descriptor, which cannot come to stand for another file while the thread runs. */
    if ((pump->options.socket = fcntl(options->socket, F_DUPFD_CLOEXEC, 0)) < 0 ||
        (pump->kick = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0 ||
        (pump->signal = *signal = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0) {
        error = errno;
    } else {
        sigfillset(&all); /* Signals are for Python's threads. */
        pthread_sigmask(SIG_SETMASK, &all, &before);
        error = pthread_create(&pump->thread, NULL, run, pump);
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    }
    if (!error)
        return pump;
    release(pump);
    errno = error;
    return NULL;
}

void pump_stop(Pump *pump)
{
    pump_lock(pump);
    pump->stopping = 1;
    pump_unlock(pump);
    eventfd_write(pump->kick, 1);
    pthread_join(pump->thread, NULL);
    release(pump);
}
#else
typedef int NoPump; /* a translation unit may not be empty */
#endif

/* The packet engine: what cannot wait for the interpreter. interface.py says what each call means.
 *
 * Only bindings.c touches Python, and it checks what Python passes. Only pump_linux.c has a clock, a socket
 * or a thread. Whoever calls a function below holds the engine's lock.
 */
#ifndef P2PFOUNTAIN_ENGINE_H
#define P2PFOUNTAIN_ENGINE_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../_sizes.h"

#ifdef __GNUC__
#pragma GCC visibility push(hidden)
#endif

/* packets.py and interface.py give the reasons for these values. */
enum {
    HELLO = 1, WELCOME = 2, CONTROL = 3, ENCODED = 4, FORWARDED = 5,
    POSITION_BITS = 13, STREAM_BITS = 29, SEGMENT_BITS = 22, INDEX_BITS = 24,
    MOST_BLOCKS = 7, BATCH_BYTES = 65000, LONGEST_BURST = 208,
    RECEIVE_WINDOW = 4096, ACK_REPEATS = 48, LOSSY_FOR = 512, ACK_HASTE = 4,
    HEAD_START = 64, MOST_STRAYS = 2048, MOST_EVENTS = 8192, LONGEST_ORIGIN = 48, BUCKETS = 256
};
#define MAX_ACK_DELAY 0.025
#define LAST_DATA_NUMBER ((1ull << 32) - 4096)

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* libsodium's AEAD functions. */
typedef unsigned long long ull;
typedef int Encrypt(uint8_t *, ull *, const uint8_t *, ull, const uint8_t *, ull, const uint8_t *,
                    const uint8_t *, const uint8_t *);
typedef int Decrypt(uint8_t *, ull *, uint8_t *, const uint8_t *, ull, const uint8_t *, ull, const uint8_t *,
                    const uint8_t *);
typedef struct { Encrypt *encrypt; Decrypt *decrypt; size_t nonce_size, tag_size; } Cipher;

/* `graph_write` of the coding kernels. */
typedef void Encode(const void *graph, const uint8_t *composite, size_t block_size, uint64_t stream,
                    uint32_t start, size_t count, uint8_t *out, size_t stride);

/* Where packets come from or go to. Only the pump and Python look inside. */
typedef struct { uint8_t size, bytes[LONGEST_ORIGIN]; } Origin;

/* Blocks that wait to be sent, or a control packet's body. The bindings allocate and free it. */
typedef struct Item {
    struct Item *next;
    uint64_t tag;
    const uint8_t *memory;
    size_t size, block_size;
    const void *graph; /* NULL if the blocks lie in `memory` as they are */
    uint32_t kind, segment, stream, position;
    uint32_t count, done; /* blocks; for a control packet, copies */
} Item;

typedef struct { Item *first, *last; } Queue;
typedef struct { double at, tokens; } Pacer;
typedef struct { uint64_t end; uint32_t count; } Flight;
typedef struct Group { struct Group *next; uint64_t key; int64_t sessions, in_flight; } Group;

typedef struct {
    uint64_t seen[2 * RECEIVE_WINDOW / 64], marks[ACK_REPEATS];
    uint64_t top, news, lossy_until, acks, waiting;
    double arrived, ack_at;
} Window;

typedef struct {
    double rate, ack_delay;
    long long window, acknowledged, expected, skip_at, wake_at_blocks, low_water;
    int packet_blocks, eager, counted;
} Tuning;

typedef struct Session {
    struct Session *in_bucket, *next_active, **active_link;
    uint32_t index, their_index;
    Cipher cipher;
    uint8_t send_key[32], receive_key[32];
    Origin route; /* empty unless the pump sends its packets */
    Group *group;
    Tuning tuning;

    Window window;
    int64_t blocks_received;
    /* Its blocks gather in a stretch of their own, so that a run is whole although others' come between. */
    uint64_t period;
    size_t stretch_at, stretch_end, period_bytes, last_run;

    uint64_t number, acknowledged, skipped;
    Queue blocks, control;
    int64_t queued, in_flight, served;
    Flight *flights; /* a ring: the data packets above the highest that was acknowledged */
    size_t first_flight, flight_count, flight_capacity;
    Pacer pacer;
    int held_back;
} Session;

enum { STRAY_EVENT, CONTROL_EVENT, BLOCKS_EVENT, SENT_EVENT, SKIPPED_EVENT };

typedef struct {
    int type, newest, flag; /* the flag is `lossy` for blocks, and `limited` for what was sent */
    uint32_t index, kind, segment, stream, position, count;
    uint64_t number, tag;
    size_t offset, size;
    double at;
    Origin origin;
} Event;

typedef struct {
    double limit, batch_time, prompt_gap, lazy_gap, coalescing_delay;
    long long window, turn, ack_every;
} Settings;

/* The sessions of one driver: Python's, or the pump's. */
typedef struct {
    Session *active, *bursting;
    int64_t burst;
    int burst_limited, burst_begun;
    double due_at, paced_until;
} Lane;

typedef struct {
    Session *buckets[BUCKETS];
    Group *groups;
    Lane lanes[2];
    Settings settings;
    Encode *encode;
    Pacer limiter;
    int64_t in_flight, busy_groups, served;
    double lateness;
    Item *finished; /* for the bindings to free */

    /* Two halves: Python reads one while the other fills. */
    uint8_t *memory;
    size_t half, base, used;
    Event *events;
    size_t event_count, event_capacity, strays;
    uint64_t period;
    double collected_at, wake_at;
} Engine;

/* Packets of `each` bytes side by side, of which the last may be shorter. */
typedef struct { uint32_t index, copies; Origin route; size_t size, each; uint8_t bytes[BATCH_BYTES]; } Transmit;

static inline size_t packet_size(size_t blocks) { return PACKET + (blocks - 1) * BLOCK; }

static inline void put(uint8_t *at, uint64_t value, int size)
{
    for (int i = 0; i < size; i++)
        at[i] = (uint8_t)(value >> 8 * i);
}

static inline uint64_t get(const uint8_t *at, int size)
{
    uint64_t value = 0;
    for (int i = 0; i < size; i++)
        value |= (uint64_t)at[i] << 8 * i;
    return value;
}

/* ---- sessions.c ---- */
void engine_init(Engine *engine, uint8_t *memory, size_t size, Encode *encode);
void engine_clear(Engine *engine);
Session *session_find(Engine *engine, uint32_t index);
Session *session_open(Engine *engine, double now, uint32_t index, uint64_t group);
void session_close(Engine *engine, Session *session);
void session_route(Engine *engine, Session *session, const Origin *route);
void session_tune(Engine *engine, Session *session, const Tuning *tuning);
void session_activate(Engine *engine, Session *session);
void session_deactivate(Session *session);
void session_queue(Engine *engine, Session *session, Item *item);
uint32_t session_recall(Engine *engine, Session *session, uint64_t tag);
void session_count(Engine *engine, Session *session, int64_t change);
void session_acknowledge(Engine *engine, Session *session, uint64_t top);
void queue_finish(Engine *engine, Queue *queue);
Event *event_add(Engine *engine, int type, uint32_t index, double now);
void engine_wake(Engine *engine, int promptly);
void engine_next_period(Engine *engine, double now);

/* ---- window.c ---- */
int window_admit(Window *window, uint64_t number, uint32_t count);
void window_owe(Window *window, double now, uint32_t count, double delay, uint64_t ack_every);
size_t write_expected(uint8_t *out, uint64_t expected);
size_t write_acknowledgement(uint8_t *out, Window *window, double now);
int read_acknowledgement(const uint8_t *body, size_t size, uint64_t *top);

/* ---- receive.c ---- */
size_t engine_room(const Engine *engine);
size_t engine_receive(Engine *engine, double now, const Origin *origin, const uint8_t *data, size_t size);

/* ---- send.c ---- */
size_t session_seal(Session *session, uint32_t kind, uint8_t *packet, size_t body_size, uint32_t numbers);
double engine_due(Engine *engine, Lane *lane, double now);
int engine_transmit(Engine *engine, Lane *lane, double now, Transmit *out);

/* ---- pump_linux.c ---- */
typedef struct Pump Pump;
typedef struct { int socket, offload; double clock_offset, offload_retry; size_t quiet; } PumpOptions;
enum { MOST_FAILURES = 64 };
typedef struct { Origin route; int error; } Failure;
#ifdef __linux__
Pump *pump_start(Engine *engine, const PumpOptions *options, int *signal); /* NULL with errno set */
void pump_stop(Pump *pump);                                              /* these three take no lock */
void pump_lock(Pump *pump);
void pump_unlock(Pump *pump);
void pump_collected(Pump *pump);
void pump_flush(Pump *pump);
size_t pump_take_failures(Pump *pump, Failure out[MOST_FAILURES]);
#endif

#ifdef __GNUC__
#pragma GCC visibility pop
#endif

#endif

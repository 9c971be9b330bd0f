/* Whose turn it is to send, and making its packets: within its rate and window, and the node's. */
#include "engine.h"

#define LEAST_LATENESS 0.003
#define MOST_LATENESS 0.024
#define LIMIT_SLACK 0.1
#define LIMIT_BATCH_TIME 0.002

/* Seal the body that lies after the header's place. Returns the packet's size, or 0 if no number is left. */
size_t session_seal(Session *session, uint32_t kind, uint8_t *packet, size_t body_size, uint32_t numbers)
{
    uint8_t nonce[16] = {0}, *body = packet + HEADER;

    if (session->number + numbers > 1ull << 32)
        return 0;
    put(packet, kind, 1), put(packet + 1, session->their_index, 3), put(packet + 4, session->number, 4);
    memcpy(nonce + session->cipher.nonce_size - 8, packet + 4, 4);
    session->cipher.encrypt(body, NULL, body, body_size, packet, HEADER, NULL, nonce, session->send_key);
    session->number += numbers;
    return HEADER + body_size + session->cipher.tag_size;
}

/* A token bucket. Returns the blocks that may leave now, which is 0 until a whole batch may. */
static int64_t allowance(Pacer *pacer, double now, double rate, double batch_time, double slack, double *ready_at)
{
    const double batch = MIN(MAX(rate * batch_time, 2), LONGEST_BURST);

    if (now > pacer->at) {
        pacer->tokens = MIN(pacer->tokens + (now - pacer->at) * rate, rate * (slack + 1.5 * batch_time) + 3);
        pacer->at = now;
    }
    if (pacer->tokens + 1e-6 >= batch)
        return (int64_t)MIN(pacer->tokens + 1e-6, LONGEST_BURST);
    *ready_at = MIN(*ready_at, pacer->at + MAX((batch - pacer->tokens) / rate, 1e-6));
    return 0;
}

/* What the window of all sessions lets out. A group with less than an equal part of it may always send. */
static int64_t shared_room(const Engine *engine, const Group *group)
{
    const int64_t window = engine->settings.window, turn = engine->settings.turn;
    const int64_t others = engine->busy_groups - (group->in_flight > 0);

    if (!window)
        return LONGEST_BURST;
    if (window - engine->in_flight >= turn)
        return turn;
    return others && group->in_flight + turn <= MAX(window / (others + 1), turn) ? turn : 0;
}

typedef struct { Session *session; int64_t blocks; int limited; double due_at, paced_until; } Choice;

static int is_before(const Session *one, const Session *other)
{
    return !other || one->served < other->served || (one->served == other->served && one->index < other->index);
}

/* A session with a control packet due, or else the one that has had least of those that may send blocks. */
static Choice choose(Engine *engine, Lane *lane, double now)
{
    const Settings *settings = &engine->settings;
    const double slack = MIN(MAX(1.5 * engine->lateness, LEAST_LATENESS), MOST_LATENESS);
    Choice choice = {NULL, 0, 0, INFINITY, INFINITY};
    double limit_at = INFINITY;
    const int64_t limit = settings->limit > 0
        ? allowance(&engine->limiter, now, settings->limit, LIMIT_BATCH_TIME, LIMIT_SLACK, &limit_at)
        : LONGEST_BURST;

    for (Session *session = lane->active, *next; session; session = next) {
        next = session->next_active;
        if (session->control.first || now >= session->window.ack_at)
            return (Choice){session, 0, 0, now, INFINITY};
        choice.due_at = MIN(choice.due_at, session->window.ack_at);
        const int64_t free = session->tuning.window - session->in_flight;
        if (!session->queued || free <= 0 || session->number >= LAST_DATA_NUMBER ||
            engine->event_count >= 2 * MOST_EVENTS) {
            if (session->window.ack_at == INFINITY && (!session->queued || free <= 0))
                session_deactivate(session);
            continue;
        }
        const int64_t paced =
            allowance(&session->pacer, now, session->tuning.rate, settings->batch_time, slack, &choice.paced_until);
        if (!paced)
            continue;
        const int64_t own = MIN(paced, free), shared = MIN(shared_room(engine, session->group), limit);
        /* A newcomer starts a little behind the others, so that it need not wait. */
        session->served = MAX(session->served, engine->served - HEAD_START);
        if (!shared) {
            session->held_back = 1;
            choice.due_at = MIN(choice.due_at, limit_at);
        } else if (is_before(session, choice.session)) {
            choice.session = session, choice.blocks = MIN(MIN(own, shared), session->queued);
            choice.limited = session->held_back || choice.blocks < own;
        }
    }
    choice.due_at = choice.session ? now : MIN(choice.due_at, choice.paced_until);
    return choice;
}

double engine_due(Engine *engine, Lane *lane, double now)
{
    return lane->bursting ? now : choose(engine, lane, now).due_at;
}

static void send_control(Engine *engine, Session *session, double now, Transmit *out)
{
    Item *item = session->control.first;
    uint8_t *body = out->bytes + HEADER;
    size_t size = 1;
    Event *event = NULL;

    if (item && item->kind != CONTROL) { /* a probe of the path's size, which goes as it is */
        memcpy(body, item->memory, size = item->size);
    } else {
        body[0] = 0x81 + (session->window.top > 0);
        size += write_expected(body + size, (uint64_t)session->tuning.expected);
        const size_t short_size = size, room = PACKET - HEADER - TRAILER;
        /* A long message does not fit beside a long acknowledgement, which goes ahead alone. */
        if (item && item->done)
            body[0] = 0x81;
        else if (session->window.top)
            size += write_acknowledgement(body + size, &session->window, now);
        else
            session->window.ack_at = INFINITY;
        if (item && size > short_size && size + item->size - 1 > room)
            item->done = 1, item = NULL;
        if (item) {
            body[0] += item->memory[0] & 15;
            memcpy(body + size, item->memory + 1, item->size - 1);
            size += item->size - 1;
        }
    }
    if (item && item->tag && (event = event_add(engine, SENT_EVENT, session->index, now)))
        event->tag = item->tag, event->number = session->number, event->count = 1;
    out->size = out->each = session_seal(session, item ? item->kind : CONTROL, out->bytes, size, 1);
    engine->event_count -= event && !out->size;
    if (item) {
        out->copies = item->count;
        queue_finish(engine, &session->control);
    }
}

static int reserve_flight(Session *session)
{
    if (session->flight_count < session->flight_capacity)
        return 1;
    const size_t capacity = 2 * session->flight_capacity + 8;
    Flight *flights = malloc(capacity * sizeof(Flight));
    if (!flights)
        return 0;
    for (size_t i = 0; i < session->flight_count; i++)
        flights[i] = session->flights[(session->first_flight + i) % session->flight_capacity];
    free(session->flights);
    session->flights = flights, session->flight_capacity = capacity, session->first_flight = 0;
    return 1;
}

/* Put the next `count` blocks of `item` at `out`, `stride` bytes apart. What its memory lacks is zeros. */
static void write_blocks(const Engine *engine, const Item *item, uint32_t skip, uint32_t count, uint8_t *out,
                         size_t stride)
{
    const uint32_t first = item->done + skip;

    if (item->graph)
        engine->encode(item->graph, item->memory, item->block_size, item->stream, item->position + first, count,
                       out, stride);
    for (uint32_t i = 0; i < count; i++, out += stride) {
        const size_t at = (first + i) * item->block_size;
        const size_t size = item->graph ? item->block_size : MIN(item->block_size, item->size - at);
        if (!item->graph)
            memcpy(out, item->memory + at, size);
        if (size < BLOCK)
            memset(out + size, 0, BLOCK - size);
    }
}

/* Add `count` blocks of the first queued item to `out`, `each` in a packet. */
static void add_packets(Engine *engine, Session *session, uint32_t count, uint32_t each, Transmit *out)
{
    Item *item = session->blocks.first;
    const uint64_t name = ((uint64_t)item->segment << STREAM_BITS | item->stream) << POSITION_BITS;

    if (each == 1)
        write_blocks(engine, item, 0, count, out->bytes + out->size + HEADER + NAME, PACKET);
    for (uint32_t done = 0, blocks; done < count; done += blocks) {
        uint8_t *packet = out->bytes + out->size;
        const size_t size = packet_size(blocks = MIN(each, count - done));
        if (each > 1)
            write_blocks(engine, item, done, blocks, packet + HEADER + NAME, BLOCK);
        put(packet + HEADER, name + item->position + item->done + done, NAME);
        memset(packet + size - TRAILER, 0, TRAILER);
        out->size += session_seal(session, item->kind | (blocks - 1) << 4, packet,
                                  size - HEADER - session->cipher.tag_size, blocks);
    }
    if ((item->done += count) == item->count)
        queue_finish(engine, &session->blocks);
}

static void send_blocks(Engine *engine, Lane *lane, double now, Transmit *out)
{
    Session *session = lane->bursting;
    const Tuning *tuning = &session->tuning;
    uint32_t total = 0, each = 0;
    Event *event;

    if (session->number >= (uint64_t)tuning->skip_at && (uint64_t)tuning->skip_at > session->skipped &&
        (event = event_add(engine, SKIPPED_EVENT, session->index, now)))
        session->skipped = event->number = session->number++;
    int going = reserve_flight(session) && session->number < LAST_DATA_NUMBER;
    while (going && session->blocks.first && lane->burst) {
        const Item *item = session->blocks.first;
        uint32_t count = (uint32_t)MIN(item->count - item->done, lane->burst);
        if (!each)
            out->each = packet_size(each = MIN((uint32_t)tuning->packet_blocks, count));
        if (!(count = MIN(count, (uint32_t)((BATCH_BYTES - out->size) / out->each) * each)))
            break;
        event = lane->burst_begun && engine->event_count ? &engine->events[engine->event_count - 1] : NULL;
        if (!event || event->type != SENT_EVENT || event->index != session->index || event->tag != item->tag ||
            event->number + event->count != session->number) {
            if (!(going = (event = event_add(engine, SENT_EVENT, session->index, now)) != NULL))
                break;
            event->tag = item->tag, event->number = session->number, event->flag = lane->burst_limited;
        }
        event->count += count, event->kind = MAX(event->kind, MIN(each, count));
        add_packets(engine, session, count, each, out);
        total += count, lane->burst -= count, lane->burst_begun = 1;
        if (count % each) /* Only the last packet may be shorter. */
            break;
    }
    if (total)
        session->flights[(session->first_flight + session->flight_count++) % session->flight_capacity] =
            (Flight){session->number, total};
    session_count(engine, session, total);
    session->queued -= total, session->served += total, session->pacer.tokens -= total;
    engine->limiter.tokens -= engine->settings.limit > 0 ? total : 0;
    if (!going || !lane->burst || !session->queued)
        lane->bursting = NULL;
    if (session->queued < tuning->low_water)
        engine_wake(engine, 1);
}

/* Fill `out` with what is to be sent next. Returns 0 if nothing is, and then `lane->due_at` says until when. */
int engine_transmit(Engine *engine, Lane *lane, double now, Transmit *out)
{
    Choice choice = {lane->bursting, lane->burst, 0, now, INFINITY};

    if (now >= lane->paced_until) {
        /* Timers that are late again and again widen the bucket. One stall does not: it would be a burst. */
        const double late = MIN(now - lane->paced_until, MOST_LATENESS);
        engine->lateness += (late - engine->lateness) / (late > engine->lateness ? 12 : 48);
        lane->paced_until = INFINITY;
    }
    if (!choice.session)
        choice = choose(engine, lane, now);
    lane->due_at = choice.due_at;
    Session *session = choice.session;
    if (!session) {
        lane->paced_until = choice.paced_until;
        return 0;
    }
    out->index = session->index, out->route = session->route, out->size = 0, out->copies = 1;
    if (!choice.blocks) {
        send_control(engine, session, now, out);
        return out->size > 0;
    }
    if (!lane->bursting) {
        const int64_t each = session->tuning.packet_blocks;
        const int is_cut = choice.blocks > each && choice.blocks < session->queued;
        lane->bursting = session, lane->burst = choice.blocks - (is_cut ? choice.blocks % each : 0);
        lane->burst_limited = choice.limited, lane->burst_begun = session->held_back = 0;
        engine->served = MAX(engine->served, session->served);
    }
    send_blocks(engine, lane, now, out);
    return out->size > 0;
}

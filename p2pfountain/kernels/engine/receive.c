/* Opening packets, and turning them into events. Everything here comes from the network. */
#include "engine.h"

/* A packet's name is opened on to the bytes before its blocks, and ChaCha20's padding on to those after. */
enum { MARGIN = 32, LONGEST_STRETCH = 1 << 20 };

/* How many bytes of packets are sure to be taken, if they are not tiny. */
size_t engine_room(const Engine *engine)
{
    return engine->event_count < MOST_EVENTS ? (engine->half - engine->used) / 8 * 7 : 0;
}

static int open_packet(const Session *session, const uint8_t *packet, size_t size, uint8_t *out)
{
    uint8_t nonce[16] = {0};

    memcpy(nonce + session->cipher.nonce_size - 8, packet + 4, 4);
    return !session->cipher.decrypt(out, NULL, NULL, packet + HEADER, size - HEADER, packet, HEADER, nonce,
                                    session->receive_key);
}

static void keep_stray(Engine *engine, double now, const Origin *origin, const uint8_t *packet, size_t size)
{
    Event *event = engine->strays < MOST_STRAYS ? event_add(engine, STRAY_EVENT, 0, now) : NULL;

    if (!event)
        return;
    event->origin = *origin, event->offset = engine->base + engine->used, event->size = size;
    memcpy(engine->memory + event->offset, packet, size);
    engine->used += size, engine->strays++;
    engine_wake(engine, 1);
}

static void receive_control(Engine *engine, Session *session, double now, const Origin *origin,
                            const uint8_t *packet, size_t size)
{
    const size_t offset = engine->base + engine->used, overhead = HEADER + session->cipher.tag_size;
    const uint64_t number = get(packet + 4, 4), before = session->window.top;
    uint64_t top;

    if (size < overhead || !open_packet(session, packet, size, engine->memory + offset))
        return;
    Event *event = event_add(engine, CONTROL_EVENT, session->index, now);
    if (!event || !window_admit(&session->window, number, 1)) {
        engine->event_count -= event != NULL;
        return;
    }
    event->origin = *origin, event->offset = offset, event->size = size - overhead;
    event->newest = number >= before, event->number = session->number;
    engine->used += event->size;

    const int64_t in_flight = session->in_flight;
    const int bare = read_acknowledgement(engine->memory + offset, event->size, &top);
    session_acknowledge(engine, session, top);
    if (!bare) {
        window_owe(&session->window, now, 1, MAX_ACK_DELAY, (uint64_t)engine->settings.ack_every);
        session_activate(engine, session);
    }
    const int all_done = in_flight && !session->in_flight && !session->queued;
    engine_wake(engine, !bare || all_done || session->tuning.eager);
}

static void reserve_stretch(Engine *engine, Session *session, size_t size)
{
    size_t wanted = session->period_bytes;

    if (session->period != engine->period) {
        session->period = engine->period;
        session->stretch_at = session->stretch_end = session->period_bytes = session->last_run = 0;
    }
    if (session->stretch_at + size + MARGIN <= session->stretch_end)
        return;
    wanted = MIN(wanted, LONGEST_STRETCH);
    if (wanted < size || engine->used + wanted + 3 * MARGIN > engine->half / 3 * 2)
        wanted = size;
    if (!session->stretch_end || session->stretch_end != engine->used) /* or else it just grows */
        session->stretch_at = (engine->used + NAME + MARGIN - 1) / MARGIN * MARGIN;
    engine->used = session->stretch_end = MAX(engine->used, session->stretch_at + wanted + MARGIN);
}

static void receive_blocks(Engine *engine, Session *session, double now, const Origin *origin,
                           const uint8_t *packet, uint32_t count)
{
    const uint64_t number = get(packet + 4, 4), before = session->window.top;
    const size_t used = engine->used, size = (size_t)count * BLOCK;
    const uint32_t kind = packet[0] & 15;
    uint8_t tail[NAME];

    reserve_stretch(engine, session, size);
    const size_t offset = engine->base + session->stretch_at;
    uint8_t *name = engine->memory + offset - NAME;
    memcpy(tail, name, NAME);
    const int authentic = open_packet(session, packet, packet_size(count), name);
    const uint64_t whole = get(name, NAME);
    const uint32_t segment = (uint32_t)(whole >> (POSITION_BITS + STREAM_BITS)),
                   stream = whole >> POSITION_BITS & ((1 << STREAM_BITS) - 1),
                   position = whole & ((1 << POSITION_BITS) - 1);
    memcpy(name, tail, NAME);

    Event *run = session->last_run ? &engine->events[session->last_run - 1] : NULL;
    const int goes_on = run && run->kind == kind && run->segment == segment && run->stream == stream &&
                        run->position + run->count == position && run->offset + run->size == offset &&
                        !memcmp(&run->origin, origin, sizeof *origin);
    const int valid = authentic && position + count <= 1 << POSITION_BITS;
    if (valid && !goes_on)
        run = event_add(engine, BLOCKS_EVENT, session->index, now);
    if (!valid || !run || !window_admit(&session->window, number, count)) {
        engine->event_count -= valid && !goes_on && run;
        if (engine->used != used) /* Forged packets must not use up the memory. */
            engine->used = used, session->stretch_at = session->stretch_end = 0;
        return;
    }
    if (!goes_on) {
        run->origin = *origin, run->offset = offset;
        run->kind = kind, run->segment = segment, run->stream = stream, run->position = position;
        session->last_run = engine->event_count;
    }
    run->count += count, run->size += size, run->newest |= number + count > before;
    run->flag = session->window.top < session->window.lossy_until;
    session->stretch_at += size, session->period_bytes += size, session->blocks_received += count;
    window_owe(&session->window, now, count, session->tuning.ack_delay, (uint64_t)engine->settings.ack_every);
    session_activate(engine, session);
    engine_wake(engine, session->blocks_received >= session->tuning.wake_at_blocks);
}

/* Take packets that lie side by side. Returns how many bytes there was room for. */
size_t engine_receive(Engine *engine, double now, const Origin *origin, const uint8_t *data, size_t total)
{
    for (size_t at = 0, size; total - at >= HEADER; at += size) {
        const uint8_t *packet = data + at;
        const uint32_t kind = packet[0] & 15, blocks = (packet[0] >> 4) + 1;
        if (blocks > MOST_BLOCKS)
            break;
        size = MIN(total - at, packet_size(blocks));
        if (engine->used + size + 3 * MARGIN > engine->half || engine->event_count >= MOST_EVENTS) {
            engine_wake(engine, 1);
            return at;
        }
        Session *session = kind >= CONTROL ? session_find(engine, (uint32_t)get(packet + 1, 3)) : NULL;
        if (session && kind == CONTROL)
            receive_control(engine, session, now, origin, packet, size);
        else if (session && (kind == ENCODED || kind == FORWARDED) && size == packet_size(blocks))
            receive_blocks(engine, session, now, origin, packet, blocks);
        else if (packet[0] >= HELLO && packet[0] <= CONTROL)
            keep_stray(engine, now, origin, packet, size);
    }
    return total;
}

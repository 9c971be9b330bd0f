/* The table of sessions, their queues and counts, and the events that wait for Python. */
#include "engine.h"

void engine_init(Engine *engine, uint8_t *memory, size_t size, Encode *encode)
{
    engine->memory = memory, engine->half = size / 2, engine->encode = encode;
    engine->period = 1;
    engine->collected_at = engine->limiter.at = -INFINITY, engine->wake_at = INFINITY;
    engine->settings = (Settings){.batch_time = 0.002, .turn = LONGEST_BURST, .ack_every = 96};
    for (int i = 0; i < 2; i++)
        engine->lanes[i].due_at = engine->lanes[i].paced_until = INFINITY;
}

void engine_clear(Engine *engine)
{
    for (int i = 0; i < BUCKETS; i++)
        while (engine->buckets[i])
            session_close(engine, engine->buckets[i]);
    free(engine->events);
}

static Session **place_of(Engine *engine, uint32_t index)
{
    Session **place = &engine->buckets[index % BUCKETS];
    while (*place && (*place)->index != index)
        place = &(*place)->in_bucket;
    return place;
}

static Group **group_place(Engine *engine, uint64_t key)
{
    Group **place = &engine->groups;
    while (*place && (*place)->key != key)
        place = &(*place)->next;
    return place;
}

Session *session_find(Engine *engine, uint32_t index) { return *place_of(engine, index); }

Session *session_open(Engine *engine, double now, uint32_t index, uint64_t key)
{
    Group **group = group_place(engine, key);
    Session *session = calloc(1, sizeof(Session));

    if (!session || !(*group || (*group = calloc(1, sizeof(Group))))) {
        free(session);
        return NULL;
    }
    session->index = index, session->group = *group;
    session->group->key = key, session->group->sessions++;
    session->window.ack_at = INFINITY;
    session->pacer = (Pacer){now, 2};
    session->tuning = (Tuning){.rate = 1, .packet_blocks = 1, .counted = 1};
    return *place_of(engine, index) = session;
}

static void end_bursts(Engine *engine, const Session *session)
{
    for (int i = 0; i < 2; i++)
        if (engine->lanes[i].bursting == session)
            engine->lanes[i].bursting = NULL;
}

void session_close(Engine *engine, Session *session)
{
    Group *group = session->group;

    session_count(engine, session, -session->in_flight);
    session_deactivate(session);
    end_bursts(engine, session);
    while (session->blocks.first)
        queue_finish(engine, &session->blocks);
    while (session->control.first)
        queue_finish(engine, &session->control);
    if (!--group->sessions) {
        *group_place(engine, group->key) = group->next;
        free(group);
    }
    *place_of(engine, session->index) = session->in_bucket;
    free(session->flights);
    free(session);
}

/* Put it on its lane's list of the sessions that may have something to send. */
void session_activate(Engine *engine, Session *session)
{
    Lane *lane = &engine->lanes[session->route.size > 0];

    lane->due_at = -INFINITY;
    if (session->active_link)
        return;
    if ((session->next_active = lane->active))
        lane->active->active_link = &session->next_active;
    *(session->active_link = &lane->active) = session;
}

void session_deactivate(Session *session)
{
    if (!session->active_link)
        return;
    if ((*session->active_link = session->next_active))
        session->next_active->active_link = session->active_link;
    session->active_link = NULL;
}

void session_route(Engine *engine, Session *session, const Origin *route)
{
    session_deactivate(session);
    end_bursts(engine, session);
    session->route = *route;
    session_activate(engine, session);
}

/* Note a change in its blocks in flight. Those of a peer that does not answer count only against itself. */
void session_count(Engine *engine, Session *session, int64_t change)
{
    Group *group = session->group;

    session->in_flight += change;
    if (!session->tuning.counted || !change)
        return;
    engine->in_flight += change;
    engine->busy_groups += (group->in_flight + change > 0) - (group->in_flight > 0);
    group->in_flight += change;
    for (int i = 0; change < 0 && i < 2; i++)
        if (engine->lanes[i].active)
            engine->lanes[i].due_at = -INFINITY;
}

void session_acknowledge(Engine *engine, Session *session, uint64_t top)
{
    int64_t settled = 0;

    if (top <= session->acknowledged || top > session->number)
        return;
    session->acknowledged = top;
    while (session->flight_count) {
        Flight *flight = &session->flights[session->first_flight];
        const uint32_t left = top >= flight->end ? 0 : (uint32_t)MIN(flight->end - top, flight->count);
        settled += flight->count - left;
        if ((flight->count = left))
            break;
        session->first_flight = (session->first_flight + 1) % session->flight_capacity;
        session->flight_count--;
    }
    session_count(engine, session, -settled);
    session_activate(engine, session);
}

void session_tune(Engine *engine, Session *session, const Tuning *tuning)
{
    const int64_t in_flight = session->in_flight;
    Window *window = &session->window;

    /* The acknowledgement of those messages may have left before Python had read them. */
    if (tuning->expected != session->tuning.expected && window->ack_at == INFINITY)
        window->ack_at = engine->collected_at + MAX_ACK_DELAY;
    session_count(engine, session, -in_flight);
    session->tuning = *tuning;
    session_count(engine, session, in_flight);
    session_acknowledge(engine, session, (uint64_t)tuning->acknowledged);
    session_activate(engine, session);
    if (session->period == engine->period && session->blocks_received >= tuning->wake_at_blocks)
        engine_wake(engine, 1);
}

void session_queue(Engine *engine, Session *session, Item *item)
{
    const int is_control = (item->kind & 15) == CONTROL;
    Queue *queue = is_control ? &session->control : &session->blocks;

    item->next = NULL;
    *(queue->first ? &queue->last->next : &queue->first) = item;
    queue->last = item;
    session->queued += is_control ? 0 : item->count;
    session_activate(engine, session);
}

static void finish(Engine *engine, Item **place)
{
    Item *item = *place;

    *place = item->next;
    item->next = engine->finished;
    engine->finished = item;
}

void queue_finish(Engine *engine, Queue *queue) { finish(engine, &queue->first); }

uint32_t session_recall(Engine *engine, Session *session, uint64_t tag)
{
    Item *before = NULL;

    for (Item **place = &session->blocks.first; *place; before = *place, place = &before->next) {
        const uint32_t unsent = (*place)->count - (*place)->done;
        if ((*place)->tag != tag)
            continue;
        if (session->blocks.last == *place)
            session->blocks.last = before;
        finish(engine, place);
        session->queued -= unsent;
        return unsent;
    }
    return 0;
}

/* NULL if there is no memory. The event is good until the next is added. */
Event *event_add(Engine *engine, int type, uint32_t index, double now)
{
    if (engine->event_count == engine->event_capacity) {
        const size_t capacity = 2 * engine->event_capacity + 16;
        Event *events = realloc(engine->events, capacity * sizeof(Event));
        if (!events)
            return NULL;
        engine->events = events, engine->event_capacity = capacity;
    }
    Event *event = &engine->events[engine->event_count++];
    *event = (Event){.type = type, .index = index, .at = now};
    engine_wake(engine, 0);
    return event;
}

void engine_wake(Engine *engine, int promptly)
{
    const int filling = engine->used > engine->half / 3 * 2 || engine->event_count > MOST_EVENTS / 2 ||
                        engine->strays > MOST_STRAYS / 4;
    const double gap = filling ? 0 : promptly ? engine->settings.prompt_gap : engine->settings.lazy_gap;

    engine->wake_at = MIN(engine->wake_at, engine->collected_at + gap);
}

/* The caller has taken the events. */
void engine_next_period(Engine *engine, double now)
{
    engine->base = engine->half - engine->base;
    engine->used = engine->event_count = engine->strays = 0;
    engine->period++;
    engine->collected_at = now, engine->wake_at = INFINITY;
    for (int i = 0; i < 2; i++)
        if (engine->lanes[i].active)
            engine->lanes[i].due_at = -INFINITY;
}

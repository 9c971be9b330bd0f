/* Which packet numbers have arrived, and the msgpack of the acknowledgements that say so. */
#include "engine.h"

enum { RING = 2 * RECEIVE_WINDOW };

static int has(const Window *window, uint64_t number)
{
    return number < window->top && window->seen[number % RING / 64] >> number % 64 & 1;
}

/* Record `count` numbers from `number` on, unless any is a replay. The packet must be authentic. */
int window_admit(Window *window, uint64_t number, uint32_t count)
{
    const uint64_t end = number + count;

    if (number + RECEIVE_WINDOW < window->top)
        return 0;
    for (uint64_t one = number; one < end; one++)
        if (has(window, one))
            return 0;
    /* Clear the words that the top moves into. */
    for (uint64_t word = (window->top + 63) / 64, n = 0; word < (end + 63) / 64 && n < RING / 64; word++, n++)
        window->seen[word % (RING / 64)] = 0;
    for (uint64_t one = number; one < end; one++)
        window->seen[one % RING / 64] |= 1ull << one % 64;
    if (number > window->top + 1) /* one number alone may have been skipped on purpose */
        window->lossy_until = number + LOSSY_FOR;
    window->top = MAX(window->top, end);
    window->news = MIN(window->news, number);
    return 1;
}

void window_owe(Window *window, double now, uint32_t count, double delay, uint64_t ack_every)
{
    const int haste = window->top < window->lossy_until ? ACK_HASTE : 1;

    window->waiting += count * haste, window->arrived = now;
    /* A young session is acknowledged often, because its sender's window is still small. */
    delay = window->waiting >= MIN(ack_every, 8 + window->top / 16) ? 0 : delay / haste;
    window->ack_at = MIN(window->ack_at, now + delay);
}

static size_t write_number(uint8_t *out, uint64_t value)
{
    const int order = value >> 32 ? 3 : value >> 16 ? 2 : value >> 8 ? 1 : 0, size = 1 << order;

    out[0] = (uint8_t)(value < 128 ? value : 0xCCu + order);
    for (int i = 0; value >= 128 && i < size; i++)
        out[size - i] = (uint8_t)(value >> 8 * i);
    return value < 128 ? 1 : 1 + size;
}

size_t write_expected(uint8_t *out, uint64_t expected)
{
    memcpy(out, "\xA1n", 2);
    return 2 + write_number(out + 2, expected);
}

size_t write_acknowledgement(uint8_t *out, Window *window, double now)
{
    uint64_t first = window->marks[window->acks++ % ACK_REPEATS] = window->news;
    uint8_t *at = out + 3;

    for (uint64_t i = 0; i < MIN(window->acks, ACK_REPEATS); i++)
        first = MIN(first, window->marks[i]);
    if (first + RECEIVE_WINDOW < window->top)
        first = window->top - RECEIVE_WINDOW;
    const size_t bits = (size_t)(window->top - first), size = (bits + 7) / 8;
    memcpy(out, "\xA1\x61\x93", 3);
    at += write_number(at, first);
    *at++ = size < 256 ? 0xC4 : 0xC5;
    if (size >= 256)
        *at++ = (uint8_t)(size >> 8);
    *at++ = (uint8_t)size;
    for (uint64_t number = first; number < window->top; number += 8) {
        const uint64_t word = number % RING / 64, shift = number % 64, next = (word + 1) % (RING / 64);
        const uint64_t byte = window->seen[word] >> shift | (shift > 56 ? window->seen[next] << (64 - shift) : 0);
        *at++ = (uint8_t)(byte & ((1u << MIN(window->top - number, 8)) - 1));
    }
    at += write_number(at, (uint64_t)MIN(MAX(now - window->arrived, 0.0) * 1e6, 4e9));
    window->news = window->top, window->waiting = 0, window->ack_at = INFINITY;
    return (size_t)(at - out);
}

typedef struct { const uint8_t *at; size_t left; } Reader;

static int skip(Reader *reader, const char *text, size_t size)
{
    if (reader->left < size || memcmp(reader->at, text, size))
        return 0;
    reader->at += size, reader->left -= size;
    return 1;
}

/* A number whose marker is `marker` for one byte, and the next `orders` - 1 for two, four and eight. */
static int read_sized(Reader *reader, unsigned marker, unsigned orders, uint64_t *value)
{
    if (!reader->left || reader->at[0] - marker >= orders)
        return 0;
    const size_t size = (size_t)1 << (reader->at[0] - marker);
    if (reader->left <= size)
        return 0;
    *value = 0;
    for (size_t i = 1; i <= size; i++)
        *value = *value << 8 | reader->at[i];
    reader->at += 1 + size, reader->left -= 1 + size;
    return 1;
}

static int read_number(Reader *reader, uint64_t *value)
{
    if (!reader->left || reader->at[0] >= 128)
        return read_sized(reader, 0xCC, 3, value);
    *value = *reader->at++, reader->left--;
    return 1;
}

/* Sets `top` to one more than the highest number acknowledged, if "n" and "a" come first, as we write them.
 * Python reads any other spelling, only later. Returns whether the packet has nothing else. */
int read_acknowledgement(const uint8_t *body, size_t size, uint64_t *top)
{
    Reader reader = {body + 1, size - 1};
    uint64_t first, length, ignored;

    *top = 0;
    if (!size || body[0] >> 4 != 8 || !skip(&reader, "\xA1n", 2) || !read_number(&reader, &ignored))
        return 0;
    if (!skip(&reader, "\xA1\x61\x93", 3))
        return body[0] == 0x81 && !reader.left;
    if (!read_number(&reader, &first) || !read_sized(&reader, 0xC4, 2, &length) || length > reader.left)
        return 0;
    size_t end = (size_t)length;
    while (end && !reader.at[end - 1])
        end--;
    if (end) {
        *top = first + 8 * (end - 1);
        for (unsigned last = reader.at[end - 1]; last; last >>= 1)
            ++*top;
    }
    reader.at += length, reader.left -= (size_t)length;
    return read_number(&reader, &ignored) && body[0] == 0x82 && !reader.left;
}

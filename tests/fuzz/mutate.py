"""Seeded damage to bytes, text and msgpack values."""

import msgpack

EDGES = [
    *(-1, 0, 1, 2, 3, -(1 << 31), -(1 << 63), (1 << 64) - 1),
    *((1 << bits) + step for bits in (7, 8, 12, 13, 16, 22, 24, 29, 31, 32, 63) for step in (-1, 0, 1)),
]
WORDS = [
    *("", ".", "..", "/", "\\", "\0", "%", "%2F", "%00", "%ff", "%2e%2e", ":", "::", "[", "]"),
    *("::1", "%eth0", "\u212a", "\xe9"),
    *(" ", "\n", "\r\n", "\x1b[2J", "\ufeff", "\udcff", "\ud800", "\xb2", "\u0663", "\u0130"),
    *("65536", "-1", "9" * 5000, "pf2", "p2pfountain:", "#", '"', "<", "a" * 300),
]  # fmt: skip


def number(random, usual=8):
    return random.choice(EDGES) if random.random() < 0.3 else random.randrange(usual)


def _splice(random, whole, piece):
    at = random.randrange(len(whole) + 1)
    end = at + random.choice([0, 1, 1, 2, 8, 64])
    way = random.randrange(8)
    if way == 0:
        return whole[:at]
    if way == 1:
        return whole[:at] + whole[at:end] * random.choice([0, 2, 50]) + whole[end:]
    return whole[:at] + piece + whole[at + len(piece) if way < 6 else end :]


def damage(random, data):
    data = bytes(data)
    for _ in range(random.choice([1, 1, 1, 2, 5])):
        edge = (random.choice(EDGES) % (1 << 64)).to_bytes(8, "little")[: random.choice([1, 2, 4, 8])]
        data = _splice(random, data, random.choice([random.randbytes(1), edge, msgpack.packb(junk(random))]))
    return data


def garble(random, text):
    for _ in range(random.choice([1, 1, 2, 4])):
        text = _splice(random, text, random.choice([random.choice(WORDS), chr(random.randrange(256))]))
    return text


def junk(random, depth=0):
    """Any msgpack value."""
    way = random.randrange(10 if depth < 3 else 8)
    if way < 3:
        return number(random)
    if way == 3:
        return random.choice([None, True, False, 1.0, -0.5, float("nan"), float("inf")])
    if way == 4:
        return random.choice([msgpack.ExtType(5, b"x"), msgpack.Timestamp(1), b"\xff" * 1024, bytes(900)])
    if way == 5:
        return random.randbytes(random.choice([0, 1, 6, 8, 16, 18, 32]))
    if way in (6, 7):
        word = random.choice(WORDS)[:300].encode(errors="replace")
        return word if way == 6 else word.decode()
    values = [junk(random, depth + 1) for _ in range(random.randrange(4))]
    return values if way == 8 else dict(enumerate(values))


def alter(random, value):
    """`value` with one part changed, mostly to something of the same type."""
    if random.random() < 0.1:
        return junk(random)
    if type(value) is dict and value:
        key = random.choice(list(value))
        rest = {other: item for other, item in value.items() if other != key}
        return rest if random.random() < 0.15 else {**value, key: alter(random, value[key])}
    if type(value) is list and value:
        at = random.randrange(len(value))
        changed = [alter(random, value[at])]
        middle = random.choice([[], [value[at]] * 2, [random.choice(value)], *[changed] * 7])
        return value[:at] + middle + value[at + 1 :]
    if type(value) is int:
        return min(max(random.choice([value - 1, value + 1, number(random)]), -(1 << 63)), (1 << 64) - 1)
    if type(value) is bytes:
        return damage(random, value)
    return junk(random)


def packed(random, value):
    """The msgpack of `value`: as it is, altered, or damaged."""
    way = random.random()
    data = msgpack.packb(alter(random, value) if way < 0.25 else value)
    return damage(random, data) if way > 0.95 else data

def new_key(encrypt: int, decrypt: int, nonce_size: int, tag_size: int, secret: bytes, /) -> object: ...
def seal(
    key: object,
    batch: memoryview,
    row: int,
    count: int,
    kind: int,
    session: int,
    number: int,
    segment: int,
    stream: int,
    position: int,
    /,
) -> None: ...
def open_batch(
    key: object, batch: memoryview, out: memoryview, /
) -> list[tuple[int, int, int, int, int, int, int]]: ...
def seal_one(key: object, kind: int, session: int, number: int, body: bytes, /) -> bytes: ...
def open_one(key: object, packet: memoryview, /) -> bytes | None: ...
def spread(blocks: memoryview, size: int, out: memoryview, stride: int, /) -> None: ...

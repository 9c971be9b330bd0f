"""A copy with no encryption and no check, started by rivals.py: seed|fetch FILE HOST PORT"""

import json
import socket
import sys


def seed(path, address):
    with socket.create_server(address) as server:
        print(json.dumps({"event": "ready", "port": server.getsockname()[1]}), flush=True)
        while True:
            with server.accept()[0] as connection, open(path, "rb") as source:
                connection.sendfile(source)


def fetch(path, address):
    buffer = memoryview(bytearray(1 << 20))
    with socket.create_connection(address) as connection, open(path, "wb") as out:
        while size := connection.recv_into(buffer):
            out.write(buffer[:size])


if __name__ == "__main__":
    role, path, host, port = sys.argv[1:]
    {"seed": seed, "fetch": fetch}[role](path, (host, int(port)))

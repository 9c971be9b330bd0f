"""The contestants behind one interface: each seeds `path` on a host, and `fetch` starts a fetcher."""

import importlib.util
import sys

from harness import on


class Fountain:
    name = "p2pfountain"

    def __init__(self, bench, path, host, env=None):
        self._bench, self.seeder = bench, bench.seed(path, env=env, **on(host))

    def fetch(self, host, stay=False):
        return self._bench.fetch([self.seeder], *["--seed"] * stay, **on(host))


class Torrent:
    """Over TCP with BBR, which is its best on a lossy path."""

    name, congestion = "libtorrent", "bbr"

    def __init__(self, bench, path, host):
        if not importlib.util.find_spec("libtorrent"):
            sys.exit("cannot run the rival: libtorrent is not installed. Run: pip install -e '.[bench]'")
        self._bench, self._path, self._torrent = bench, path, bench.output("torrent")
        self._known = []
        self.seeder = self._start(host, "seed", path)
        self.seeder.wait("ready")

    def _start(self, host, role, path):
        if host.address != "127.0.0.1":
            host.ip("route", "replace", "10.77.0.0/24", "dev", "lab0", "congctl", self.congestion)
        address = f"{host.address}:{6881 + len(self._known)}"
        words = [role, self._torrent, path, address, *self._known]
        # In place of a tracker. A fetcher that leaves is of no use to later ones.
        if role != "fetch":
            self._known.append(address)
        return self._bench.script("torrent_peer.py", *words, inside=host.inside, out=path)

    def fetch(self, host, stay=False):
        return self._start(host, "stay" if stay else "fetch", self._bench.output(self._path.name))


class CubicTorrent(Torrent):
    """With Linux's default, which is its best on a clean path."""

    congestion = "cubic"


class BareTcp:
    name = "bare TCP"

    def __init__(self, bench, path, host):
        self._bench = bench
        self.seeder = bench.script("tcp_peer.py", "seed", path, host.address, 0, inside=host.inside)
        self._address = host.address, self.seeder.wait("ready")["port"]

    def fetch(self, host):
        out = self._bench.output()
        return self._bench.script("tcp_peer.py", "fetch", out, *self._address, inside=host.inside, out=out)

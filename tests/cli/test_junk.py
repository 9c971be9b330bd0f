import signal
import sys
from random import Random

import pytest
from flood import flood, port_of, resident_mib


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_junk_during_a_transfer_gets_no_reply_and_costs_no_memory(command, tmp_path):
    data = Random(1).randbytes(4 << 20)
    (tmp_path / "data").write_bytes(data)
    seeder = command.seed("data", "--upload-limit", "2MB")
    fetcher = command.start("fetch", seeder.link, "-o", "copy", "--json", "--seed")
    fetcher.wait_for("progress", lambda event: event["bytes"] > 0)
    ports, before = (
        [port_of(peer.process.pid) for peer in (seeder, fetcher)],
        resident_mib(seeder.process.pid),
    )
    assert flood(seeder.link, ports, 30_000) == 0
    # The junk is 17 MB.
    assert resident_mib(seeder.process.pid) < before + 2
    fetcher.wait_for("complete")
    assert (tmp_path / "copy").read_bytes() == data
    assert not any("Traceback" in peer.stop(signal.SIGTERM).stderr for peer in (seeder, fetcher))

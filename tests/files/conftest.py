import os
import random

import pytest

from p2pfountain.formats.manifest import SEGMENT_SIZE


@pytest.fixture
def large_file(tmp_path):
    """Three segments, the last one short."""
    path = tmp_path / "large"
    path.write_bytes((random.Random(1).randbytes(100_003) * 100)[: 2 * SEGMENT_SIZE + 100])
    return path


@pytest.fixture
def tree(tmp_path, large_file):
    root = tmp_path / "tree"
    (root / "a" / "empty folder").mkdir(parents=True)
    for name in ("a/one", "a/two", "a.b", "A", "\xe9", "e\u0301", "日本", os.fsdecode(b"\xff\n"), "run"):
        (root / name).write_bytes(os.fsencode(name) * 3)
    (root / "run").chmod(0o755)
    (root / "empty").touch(0o755)
    os.link(large_file, root / "large")
    (root / "up").symlink_to("..")
    (root / "dangling").symlink_to("nowhere")
    return root

"""Deposits, with real processes."""

from stored import RealCluster, noise

PLAN = """
name = "weather"
cluster_key = "cluster.key"
nodes = {nodes}
redundancy = 3

[[producer]]
name = "alarm"
size = "4K"

[[producer]]
name = "north"
level = 2
size = "20K"

[[producer]]
name = "south"
level = 2
size = "20K"

[[wish]]
nodes = 1
levels = 1
"""


def test_producers_deposit_and_the_top_level_goes_last(command, tmp_path):
    cluster = RealCluster(command, tmp_path)
    nodes, local = cluster.add(4), ["--listen", "127.0.0.1:0", "--json"]
    (tmp_path / "plan.toml").write_text(PLAN.format(nodes=[node.address for node in nodes]))
    data = {"alarm": noise(4096), "north": noise(15_000)}
    for name, content in data.items():
        (tmp_path / f"{name}.csv").write_bytes(content)
    deposits = [command.start("deposit", "plan.toml", f"{name}.csv", "--slot", 7, *local) for name in data]
    assert [(done.finish().code, done.events[0]["repeated"]) for done in deposits] == [(0, False)] * 2

    before = cluster.stored()
    (tmp_path / "bad.toml").write_text(PLAN.format(nodes=["127.0.0.1:1"]))
    cases = [
        (["deposit", "plan.toml", "north.csv", "--slot", 7], 0, '"repeated": true'),
        (["deposit", "plan.toml", "alarm.csv", "--slot", 7, "--producer", "north"], 2, "other bytes"),
        (["deposit", "plan.toml", "north.csv", "--producer", "alarm"], 2, "larger than the 4,096 bytes"),
        (["deposit", "plan.toml", "north.csv", "--producer", "nort"], 2, "Did you mean 'north'"),
        (["deposit", "bad.toml", "north.csv"], 2, "bad.toml: nodes names 1"),
        (["collect", "plan.toml", "--slot", 8], 3, "slot 8 has no deposit"),
        (["collect", "plan.toml", "--levels", 3], 2, "the plan has 2"),
        (["collect", "plan.toml"], 0, '"silent": ["south"]'),
    ]
    for running, code, words in [(command.start(*words, *local), *rest) for words, *rest in cases]:
        assert running.finish().code == code and words in running.lines[-1], running.stderr
    assert cluster.stored() == before
    assert {path.name: path.read_bytes() for path in (tmp_path / "weather-7").iterdir()} == data

    assert command.run("deposit", "plan.toml", "north.csv", "--producer=south", "--slot=7", *local).code == 0
    cluster.kill(nodes[:3])
    top = command.start("collect", "plan.toml", "--slot", 7, "--levels", 1, "-o", "top", *local)
    partial = command.run("collect", "plan.toml", "--slot", 7, "-o", "part", *local)
    assert (top.finish().code, partial.code, partial.events[0]["missing"]) == (0, 5, ["north", "south"])
    for folder in ("top", "part"):
        assert {path.name: path.read_bytes() for path in (tmp_path / folder).iterdir()} == {
            "alarm": data["alarm"]
        }

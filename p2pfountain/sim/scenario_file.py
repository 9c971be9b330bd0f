"""Finds a scenario by name or path, and reads it as a swarm scenario or a storage scenario."""

import os
import tomllib
from importlib import resources
from pathlib import Path

from p2pfountain.errors import InputError
from p2pfountain.formats.settings import load_settings, suggestion
from p2pfountain.formats.text import quoted
from p2pfountain.sim.storage.scenario import StorageScenario
from p2pfountain.sim.storage.scenario_file import read_storage
from p2pfountain.sim.swarm.scenario import Scenario
from p2pfountain.sim.swarm.scenario_file import read_swarm

_VERSION = 1
_SHIPPED = resources.files("p2pfountain.sim") / "scenarios"


def shipped_names(*, storage: bool = False) -> list[str]:
    """Return the names of the shipped swarm scenarios, or with `storage` of the storage scenarios."""
    return sorted(
        file.name.removesuffix(".toml")
        for file in _SHIPPED.iterdir()
        if file.name.endswith(".toml") and ("storage" in tomllib.loads(file.read_text("utf-8"))) == storage
    )


def load_scenario(name_or_path: str) -> Scenario | StorageScenario:
    """Read a scenario file or, if no file has that name, the shipped scenario."""
    names = shipped_names() + shipped_names(storage=True)
    if os.path.exists(name_or_path) and not os.path.isdir(name_or_path):
        return _load(Path(name_or_path))
    if name_or_path in names:
        with resources.as_file(_SHIPPED / f"{name_or_path}.toml") as path:
            return _load(path)
    cause = "it is a folder" if os.path.isdir(name_or_path) else "there is no such file"
    raise InputError(
        f"cannot read the scenario {quoted(name_or_path)}: {cause}. "
        f"{suggestion(name_or_path, names)}Name a TOML file, or one of {', '.join(names)}."
    )


def _load(path: Path) -> Scenario | StorageScenario:
    top = load_settings(path)
    top.check_version(_VERSION)
    if "storage" in top or ("level" in top and "group" not in top):
        return read_storage(top, path)
    return read_swarm(top, path)

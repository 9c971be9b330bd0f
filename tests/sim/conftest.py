import pytest

from p2pfountain.sim.scenario_file import load_scenario


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "my.toml").write_text(text)
        return load_scenario(str(tmp_path / "my.toml"))

    return load

"""Every test here runs once for each release, as `release`."""

import pytest
from release import releases
from release.programs import Program, cannot_run


@pytest.fixture(params=releases.RELEASES)
def release(request):
    return request.param


@pytest.fixture
def main(command, tmp_path):
    return Program(command, tmp_path)


@pytest.fixture
def released(command, tmp_path, release):
    """The release's own command, in the same folder as `main`."""
    try:
        return Program(command, tmp_path, release)
    except releases.Unavailable as error:
        cannot_run(str(error))

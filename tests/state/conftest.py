import pytest

from sidecar._state.folder import StateFolder


@pytest.fixture
def folder(tmp_path):
    with StateFolder.open(tmp_path / "state") as opened:
        yield opened

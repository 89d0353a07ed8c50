import pytest

from tests.toys import SIR_FILE


@pytest.fixture
def sir_path(tmp_path):
    path = tmp_path / "sir.toml"
    path.write_text(SIR_FILE, encoding="utf-8")
    return path

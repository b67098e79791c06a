import pytest

from cellbeam import load


@pytest.fixture
def positions(tmp_path):
    def from_csv(content, rest=""):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "sites.csv").write_bytes(data)
        (tmp_path / "scenario.toml").write_text(f'positions = "sites.csv"\n{rest}')
        return load(tmp_path / "scenario.toml")

    return from_csv

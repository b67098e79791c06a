from pathlib import Path

import pytest
from pydantic import Field

from cellbeam.errors import InputError
from cellbeam.files.text import read_text, read_toml, validate
from cellbeam.scenarios.settings import Table


class Peer(Table):
    port: int = Field(ge=1)


class Config(Table):
    delay_s: float = 0.0
    verbose: bool = False
    folder: Path | None = None
    peers: tuple[Peer, ...] = ()
    weights: dict[int, float] = Field(default_factory=dict)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "config.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(path, encoding, mark, line_end):
    path.write_bytes(f"{mark}# café{line_end}東京{line_end}".encode(encoding))
    assert read_text(path) == "# café\n東京\n"


def test_size_limit(path):
    path.write_bytes(b"12345")
    assert read_text(path, max_bytes=5) == "12345"
    with pytest.raises(InputError, match="the limit is 4 bytes"):
        read_text(path, max_bytes=4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n# caf\xe9\n", "line 2 is not valid UTF-8 (byte 0xe9); save the file as UTF-8"),
        (b"\x89PNG\0\0", "holds binary data, not text"),
        (b"\ndelay_s = 0,5\n", "`delay_s = 0,5`; write decimals with a point"),
        (b"delay_s = 5 ms\n", "leave out the unit"),
        (b"delay_s = .5\n", "write a digit before the decimal point"),
        (b"verbose = True\n", "write true and false in lower case"),
        (b"folder = keys\n", 'put text in "quotes"'),
        (b'folder = "C:\\Users"\n', "write paths with /"),
        ("folder = “keys”\n".encode(), "use straight quotes"),
        ("delay_s = −1\n".encode(), "use a plain hyphen"),
        ("delay_s =\xa01\n".encode(), "non-breaking space"),
        (b"peers = [", "not valid TOML"),
        pytest.param(b"peers = " + b"[" * 5000, "not valid TOML", id="deep"),
    ],
)
def test_unreadable_toml_names_the_file_and_the_cause(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(InputError) as caught:
        read_toml(path, Config)
    assert str(caught.value).startswith(f"{path}: ")
    assert cause in str(caught.value)


def test_toml_values_become_paths_tuples_and_integer_keys(path):
    path.write_text('verbose = true\nfolder = "keys"\nweights.3 = 1\n[[peers]]\nport = 5')
    assert read_toml(path, Config) == Config(
        verbose=True, folder=Path("keys"), peers=(Peer(port=5),), weights={3: 1.0}
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Delay": 1}, "Delay: unknown key; did you mean delay_s?"),
        ({"peers": [{"port": 1}, {"prot": 2}]}, "peers[1].prot: unknown key; did you mean port?"),
        ({"peers": [{"\x1b": 2}]}, "peers[0].\\x1b: unknown key; the keys here are port"),
        ({"port": 1}, "port: unknown key; it belongs in the table peers"),
        ({"peers": [{}]}, "peers[0].port: required, but missing"),
        ({"peers": [{"port": 0}]}, "peers[0].port: must be at least 1, not 0"),
        ({"peers": [{"port": 1.5}]}, "peers[0].port: must be a whole number, not 1.5"),
        ({"delay_s": "soon"}, 'delay_s: must be a number, not "soon"'),
        ({"delay_s": float("nan")}, "delay_s: must be a finite number, not nan"),
        ({"delay_s": True}, "delay_s: must be a number, not true or false"),
        ({"peers": [{"port": True}]}, "peers[0].port: must be a number, not true or false"),
        ({"weights": {"3": False}}, "weights.3: must be a number, not true or false"),
    ],
)
def test_one_message_names_place_key_and_cause(data, message):
    with pytest.raises(InputError) as caught:
        validate(Config, data, "options")
    assert str(caught.value) == f"options: {message}"

"""The reference cases, which live outside the project and may be absent."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"reference file ../shared/{name} is not present")
    return path


def case(name):
    """The path of a reference case, and its expected answer."""
    expected = json.loads(shared_file("cases/expected.json").read_text())
    return shared_file(f"cases/{name}.npz"), expected[name]


def field_case(name):
    """The path of a network from the field, and its expected answer."""
    expected = json.loads(shared_file("field/expected.json").read_text())[name]
    is_scenario = (SHARED / "field" / f"{name}.toml").exists()
    return shared_file(f"field/{name}.{'toml' if is_scenario else 'npz'}"), expected

"""Every name, argument, default, field and flag of the second release is still there."""

import json

import pytest

from tests.helpers.release import SECOND_DATA
from tests.release import surface
from tests.release.holding import assert_holds

PINNED = json.loads((SECOND_DATA / "surface.json").read_text())


def callables(described, place=""):
    for name, entry in described.items():
        if "parameters" in entry:
            yield f"{place}{name}", entry["parameters"]
        yield from callables(entry.get("members", {}), f"{place}{name}.")


def test_the_names_with_their_arguments_and_members():
    assert_holds(surface.names(), PINNED["names"])


def test_no_call_needs_a_new_argument():
    todays = dict(callables(surface.names()))
    for name, released in callables(PINNED["names"]):
        added = todays[name].keys() - released.keys() - {"*", "**"}
        assert all("default" in todays[name][key] for key in added), name


@pytest.mark.parametrize("command", PINNED["flags"])
def test_the_flags_with_their_choices(command):
    assert_holds(surface.flags(command), PINNED["flags"][command])

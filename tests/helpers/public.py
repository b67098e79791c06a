"""The public Python names, found as `tests/release/surface.py` finds them."""

import inspect
import re
from pkgutil import resolve_name

from tests.release import surface


def _is_withheld(kind, member):
    """Whether its docstring, or the comment on its line, starts with "not public"."""
    said = rf'(?m)^    (?:{member}: .*# not public|def {member}\(.*\n +"""Not public)'
    return re.search(said, inspect.getsource(kind)) is not None


MEMBERS = {
    name: [
        member
        for member in described.get("members", ())
        if not member.startswith("_") and not _is_withheld(resolve_name(name), member)
    ]
    for name, described in surface.names().items()
}

"""What deploying again to a folder keeps of the deployment that is there."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from cellbeam.errors import InputError
from cellbeam.files.text import read_toml
from cellbeam.files.validation import validate
from cellbeam.scenarios.scenario import Scenario
from protocol.addresses import split_address
from protocol.peers import MONITOR, OPERATOR, Peer
from protocol.runtime.config import NodeFile
from testbed.deploy.folders import NODE_FILE
from testbed.deploy.plan import NodePlan, fitted_settings

_PLANNED_NAME = re.compile(rf"(bs|users)\d+|{MONITOR}|{OPERATOR}")

Earlier = Mapping[str, NodeFile]


def read_earlier(folder: Path, *, strict: bool = True) -> Earlier:
    """If `strict`, an unreadable file raises InputError: it may hold the only list of guests."""
    files = {}
    for path in sorted(folder.glob(f"*/{NODE_FILE}")):
        if _PLANNED_NAME.fullmatch(path.parent.name):
            try:
                files[path.parent.name] = read_toml(path, NodeFile)
            except InputError as error:
                if strict:
                    advice = "mend it, so that its port and guests can be kept, or remove it"
                    raise InputError(f"{error}; {advice}") from None
    return files


def ports_of(earlier: Earlier) -> dict[str, int]:
    return {name: split_address(file.listen)[1] for name, file in earlier.items() if file.listen}


def with_earlier_keepalive(scenario: Scenario, earlier: Earlier) -> Scenario:
    """The default grows with the network. A small step is not worth a fresh start of every BS."""
    settings = scenario.settings
    if "bs0" in earlier and "keepalive_s" not in settings.model_fields_set:
        before_s, fitting_s = (
            earlier["bs0"].settings.keepalive_s,
            fitted_settings(scenario).keepalive_s,
        )
        if max(fitting_s / 2, settings.keepalive_s) <= before_s <= fitting_s:
            return replace(scenario, settings=settings.model_copy(update={"keepalive_s": before_s}))
    return scenario


def with_additions(plan: NodePlan, earlier: Earlier) -> NodePlan:
    """The plan, keeping the guests, operators and radio that were added to its file by hand."""
    file = plan.file
    if (before := earlier.get(file.name)) is not None:
        added = _added_peers(before)
    else:  # a new node is told what the others of its role know
        alike = [other for other in earlier.values() if other.role == file.role]
        added = {name: peer for other in alike for name, peer in _added_peers(other).items()}
    radio = (before and before.radio) or file.radio
    if not added and radio is None:
        return plan
    peers = [peer.model_dump() for peer in (*file.peer, *added.values())]
    values = file.model_dump() | {"peer": peers, "radio": radio and radio.model_dump()}
    return replace(plan, file=validate(NodeFile, values, f"{file.name}/{NODE_FILE}"))


def _added_peers(file: NodeFile) -> dict[str, Peer]:
    """A guest may be named like a user node, but has no list of users."""
    return {
        peer.name: peer
        for peer in file.peer
        if peer.public_key
        and (not _PLANNED_NAME.fullmatch(peer.name) or (peer.role == "users" and not peer.users))
    }

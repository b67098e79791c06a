"""Which nodes a network has, and what each is told."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cellbeam.certificate.usage import most_power_w
from cellbeam.constraints import KINDS, own_arrays
from cellbeam.errors import InputError
from cellbeam.limits import MAX_BASE_STATIONS, MAX_USERS
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from cellbeam.solver.central import check_objective
from protocol.peers import MONITOR, OPERATOR, Peer, bs_index, bs_name, dials
from protocol.runtime.config import NodeFile
from protocol.transport.sockets import public_key
from protocol.wire.gain_report import MAX_REPORT_USERS

CHANNELS_FILE = "channels.npz"
SECRET_KEY_FILE = "secret.key"
_KEEPALIVE_PER_CELL_S = 0.18  # holds a settled node under 1 % of a slow core


def directory(problem: Problem) -> dict[str, Peer]:
    """Every node, with no addresses or keys: the BSs, a user node for each cell, the monitor."""
    peers = [
        Peer(name=bs_name(bs), role="bs", antennas=None if problem.links.is_even else antennas)
        for bs, antennas in enumerate(problem.bs_antennas.tolist())
    ]
    for bs in np.unique(problem.serving_bs).tolist():
        users = tuple(np.flatnonzero(problem.serving_bs == bs).tolist())
        peers.append(Peer(name=f"users{bs}", role="users", users=users))
    peers.append(Peer(name=MONITOR, role="monitor"))
    return {peer.name: peer for peer in peers}


def check_network(scenario: Scenario) -> None:
    """Raises InputError if its nodes could not do what the settings ask."""
    problem, settings = scenario.problem, scenario.settings
    settings.require_distributed()
    if problem.bs_count > MAX_BASE_STATIONS or problem.user_count > MAX_USERS:
        raise InputError(
            f"a network of nodes has at most {MAX_BASE_STATIONS:,} base stations and "
            f"{MAX_USERS:,} users, and this has {problem.bs_count:,} and {problem.user_count:,}; "
            "cellbeam solve takes more"
        )
    check_objective(problem, settings.objective, admit=settings.admit)
    is_max_min = settings.objective == "max-min"
    shared = (f"a {each.kind}" for each in problem.constraints.constraints if each.bs is None)
    whole = "max-min" if is_max_min else next(shared, None)
    if not (what := whole or ("association best" if settings.association == "best" else None)):
        return
    if settings.algorithm != "fast" or not settings.lookahead:
        raise InputError(
            f"{what} needs the base stations' shared model, which only the algorithm fast with "
            "lookahead has"
        )
    is_capped = np.isfinite(most_power_w(problem)).all() or not is_max_min
    if settings.report_threshold_db is not None and not is_capped:
        raise InputError(
            "max-min with report_threshold_db needs a cap on every BS: one with none would "
            "spend without limit, and drown the users who do not report it"
        )
    if whole and problem.user_count > MAX_REPORT_USERS:
        raise InputError(
            f"{what} in a network needs a model of it all, which holds {MAX_REPORT_USERS} users "
            "at most; cellbeam solve has no such limit"
        )


def fitted_settings(scenario: Scenario, seed: int = 0) -> Settings:
    """Larger networks get slower keep-alives by default, so that a node's idle load stays flat."""
    settings, given = scenario.settings, scenario.settings.model_fields_set
    if settings.antenna_seed is None and (settings.gain_error_db or settings.phase_error_deg):
        # Each node works out the antennas' errors for itself, so all need the same seed.
        settings = settings.model_copy(update={"antenna_seed": scenario.seed + seed})
    fitting_s = _KEEPALIVE_PER_CELL_S * scenario.problem.bs_count
    keepalive_s = round(min(fitting_s, settings.forget_s / 6), 2)
    if "keepalive_s" in given or keepalive_s <= settings.keepalive_s:
        return settings
    return settings.model_copy(update={"keepalive_s": keepalive_s})


def cap_w(problem: Problem, name: str) -> float | None:
    if problem.max_power_w is None or np.isinf(problem.max_power_w[bs_index(name)]):
        return None
    return float(problem.max_power_w[bs_index(name)])


def own_limits(problem: Problem, name: str) -> dict[str, list[float]]:
    return own_arrays(vars(problem), bs_index(name), problem.bs_antennas)


def script_of(timeline: Timeline, users: Sequence[int]) -> Timeline:
    """What a user node is told. The node of user 0 hosts the limits that no BS owns."""
    script = timeline.with_users(users)
    others = {key: None for kind in KINDS if kind.is_own or 0 not in users for key in kind.keys}
    script.problem = derived(script.problem, **others)
    return script


def new_secret_keys(problem: Problem, *, operator: bool = False) -> dict[str, bytes]:
    names = [*directory(problem), *([OPERATOR] if operator else [])]
    return {name: secrets.token_bytes(32) for name in names}


@dataclass(frozen=True)
class Addresses:
    listen: Mapping[str, str]  # for each BS and the monitor
    dial: Callable[[Peer, Peer], str]  # how the first node reaches the second


@dataclass(frozen=True)
class NodePlan:
    file: NodeFile
    secret_key: bytes
    channels: Problem | None


def plan_nodes(
    scenario: Scenario, addresses: Addresses, secret_keys: Mapping[str, bytes]
) -> dict[str, NodePlan]:
    """A BS is told no channels, and a user node only its own. An operator needs a key here."""
    nodes, settings = directory(scenario.problem), fitted_settings(scenario)
    if OPERATOR in secret_keys:
        nodes[OPERATOR] = Peer(name=OPERATOR, role="operator")
    public_keys = {name: public_key(secret_keys[name]).hex() for name in nodes}
    plans = {}
    for name, node in nodes.items():
        peers = [
            peer.model_copy(
                update={
                    "public_key": public_keys[peer.name],
                    "address": addresses.dial(node, peer) if dials(node.role, peer.role) else None,
                }
            )
            for peer in nodes.values()
            if peer is not node and not node.role == peer.role == "users"
        ]
        channels = None
        if node.role == "bs":
            antennas = int(scenario.problem.bs_antennas[bs_index(name)])
            max_power_w = cap_w(scenario.problem, name)
            details: dict[str, object] = {"antennas": antennas, "max_power_w": max_power_w}
            details["limits"] = own_limits(scenario.problem, name) or None
        elif node.role == "operator" or (node.role == "monitor" and settings.blind):
            details = {}
        else:
            truth = script_of(scenario.timeline, node.users) if node.users else scenario.timeline
            channels = truth.problem
            details = {"channels": CHANNELS_FILE, "users": node.users}
            if truth.events:
                details |= {"event": truth.events, "channel": truth.model}
        common = {"name": name, "role": node.role, "listen": addresses.listen.get(name)}
        links = {"secret_key_file": SECRET_KEY_FILE, "settings": settings, "peer": peers}
        file = NodeFile.model_validate(common | details | links)
        plans[name] = NodePlan(file, secret_keys[name], channels)
    return plans

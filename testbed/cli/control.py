"""`cellbeam control`."""

import asyncio
import json
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option, Typer

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import closest, validate
from cellbeam.values import targets_db_from_rates
from protocol.runtime.config import read_node_file, read_secret_key
from protocol.runtime.operator import Answer, Operator
from protocol.runtime.process import run_on_uvloop
from protocol.wire.orders import Impair, LinkImpairment, Target
from testbed.cli import options
from testbed.output import receipts

app = Typer(no_args_is_help=True, rich_markup_mode=None)

Timeout = Annotated[float, Option(metavar="SECONDS", help="How long to wait for each node.")]
_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class _Session:
    operator: Operator
    timeout_s: float

    def nodes(self, role: str) -> list[str]:
        return [name for name, peer in self.operator.peers.items() if peer.role == role]

    async def order(
        self, nodes: Iterable[str], change: Impair | Target | None
    ) -> dict[str, Answer]:
        asked = {name: self.operator.order(name, change, self.timeout_s) for name in nodes}
        return dict(zip(asked, await asyncio.gather(*asked.values()), strict=True))


@app.callback()
def control(
    context: Context,
    node_file: Annotated[Path, Argument(metavar="NODE.toml", help="DIR/operator/node.toml")],
) -> None:
    """Ask a running network for its status, or change it, with an operator's key."""
    context.obj = node_file


@app.command()
def status(context: Context, json_: options.Json = False, timeout: Timeout = _TIMEOUT_S) -> None:
    """Show every node, and the monitor's verdict."""
    answers = _run(context, timeout, lambda session: session.order(session.operator.peers, None))
    if json_:
        print(json.dumps(receipts.status_json(answers), allow_nan=False))
    else:
        print(receipts.status_text(answers))
    # The monitor is optional.
    raise Exit(any(isinstance(said, str) for name, said in answers.items() if name != "monitor"))


# So that a target below 0 dB is not taken for a flag.
@app.command(context_settings={"ignore_unknown_options": True})
def target(
    context: Context,
    user: Annotated[str, Argument(metavar="USER", help="Its number, or its name.")],
    sinr_target_db: Annotated[float | None, Argument(metavar="DB")] = None,
    rate_target_bps_hz: Annotated[
        float | None, Option(metavar="RATE", help="In place of DB.")
    ] = None,
    json_: options.Json = False,
    timeout: Timeout = _TIMEOUT_S,
) -> None:
    """Change one user's SINR target."""
    if (sinr_target_db is None) == (rate_target_bps_hz is None):
        raise InputError("give either DB or --rate-target-bps-hz")
    if sinr_target_db is None:
        sinr_target_db = float(
            targets_db_from_rates("--rate-target-bps-hz", rate_target_bps_hz or 0)
        )
    validate(Target, {"user": 0, "sinr_target_db": sinr_target_db}, "DB")

    async def change(session: _Session) -> dict[str, Answer]:
        if isinstance(found := await _find_user(session, user), dict):
            return found
        return await session.order([found[0]], Target(user=found[1], sinr_target_db=sinr_target_db))

    answers = _run(context, timeout, change)
    _report(answers, json_, lambda _: f"user {printable(user)} at {sinr_target_db:g} dB")


@app.command()
def impair(
    context: Context,
    delay_ms: options.DelayMs = None,
    jitter_ms: options.JitterMs = None,
    loss: options.Loss = None,
    json_: options.Json = False,
    timeout: Timeout = _TIMEOUT_S,
) -> None:
    """Change the protocol's own impairment of the backhaul. What is not given stays."""
    given = options.checked_flags(delay_ms=delay_ms, jitter_ms=jitter_ms, loss=loss)
    if not given:
        raise InputError("impair: give --delay-ms, --jitter-ms or --loss; 0 ends one")
    change = Impair(every_link=LinkImpairment.model_validate(given))
    answers = _run(context, timeout, lambda session: session.order(session.nodes("bs"), change))
    _report(answers, json_, receipts.impairment_text)


def _run(
    context: Context,
    timeout_s: float,
    work: Callable[[_Session], Coroutine[Any, Any, dict[str, Answer]]],
) -> dict[str, Answer]:
    options.require_seconds("--timeout", timeout_s)
    file = read_node_file(context.obj, "operator")
    secret_key = read_secret_key(file, context.obj)
    assert secret_key is not None

    async def run() -> dict[str, Answer]:
        async with Operator(file.name, secret_key, file.peers) as operator:
            return await work(_Session(operator, timeout_s))

    return run_on_uvloop(run())


async def _find_user(session: _Session, user: str) -> tuple[str, int] | dict[str, Answer]:
    """Its node and its number, or else the nodes that might have it and did not answer."""
    for name, peer in session.operator.peers.items():
        if user in map(str, peer.users or ()):
            return name, int(user)
    answers, known = await session.order(session.nodes("users"), None), []
    for name, answer in answers.items():
        for entry in () if isinstance(answer, str) else answer.status["users"]:
            if user in (entry["name"], str(entry["user"])):
                return name, entry["user"]
            known.append(entry["name"] or str(entry["user"]))
    if silent := {name: answer for name, answer in answers.items() if isinstance(answer, str)}:
        return dict(silent)
    advice = (
        f"did you mean {match}?"
        if (match := closest(user, known))
        else f"there are {listed(known)}"
    )
    raise InputError(printable(f"USER: there is no user {user}; {advice}"))


def _report(
    answers: dict[str, Answer], as_json: bool, describe: Callable[[dict[str, Any]], str]
) -> None:
    if as_json:
        print(json.dumps(receipts.change_json(answers)))
    else:
        print(receipts.change_text(answers, describe))
    raise Exit(bool(receipts.failures(answers)))

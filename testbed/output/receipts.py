"""What `cellbeam control` prints."""

from collections.abc import Callable, Mapping
from typing import Any

from cellbeam.errors import printable
from protocol.peers import MONITOR
from protocol.runtime.operator import Answer
from protocol.transport.impairment import Path
from testbed.output.display import watts

FORMAT_VERSION = 1
_VERDICT_KEYS = "status", "reason", "total_power_w", "lower_bound_w"

Answers = Mapping[str, Answer]
Status = dict[str, Any]


def failures(answers: Answers) -> dict[str, str]:
    return {
        name: answer if isinstance(answer, str) else answer.reason
        for name, answer in answers.items()
        if isinstance(answer, str) or answer.outcome != "done"
    }


def change_json(answers: Answers) -> dict[str, Any]:
    failed = failures(answers)
    taken = [name for name in answers if name not in failed]
    return {"format_version": FORMAT_VERSION, "taken_by": taken, "not_taken_by": failed}


def change_text(answers: Answers, describe: Callable[[Status], str]) -> str:
    failed, lines = failures(answers), []
    for name, answer in answers.items():
        if isinstance(answer, str) or name in failed:
            lines.append(f"{name} did not take it: {failed[name]}")
        else:
            lines.append(f"{name} took it: {describe(answer.status)}")
    return "\n".join(map(printable, lines))


def status_json(answers: Answers) -> dict[str, Any]:
    nodes = {
        name: {"answered": False, "reason": answer}
        if isinstance(answer, str)
        else {"answered": True, **answer.status}
        for name, answer in answers.items()
    }
    monitor = nodes.get(MONITOR, {})
    verdict = {key: monitor.get(key) if monitor.get("answered") else None for key in _VERDICT_KEYS}
    return {"format_version": FORMAT_VERSION, **verdict, "nodes": nodes}


def status_text(answers: Answers) -> str:
    width, lines = max(map(len, answers), default=0), []
    for name, answer in answers.items():
        said = f"no answer: {answer}" if isinstance(answer, str) else _summary(answer.status)
        lines.append(printable(f"{name:{width}}  {said}"))
    return "\n".join(lines)


def impairment_text(status: Status) -> str:
    return str(Path(**status["impairment"]))


def _summary(status: Status) -> str:
    if status["role"] == "bs":
        parts = [f"{watts(status['power_w'])} to users {list(status['users'])}"]
        parts += [f"{status['state']}, since {status['cause']}"] if "state" in status else []
        parts += [f"leaving out {list(status['barred'])}"] if status["barred"] else []
        parts += [impairment_text(status)] if any(status["impairment"].values()) else []
        if trips_ms := [1000 * trip_s for trip_s in status["round_trip_s"].values()]:
            parts.append(f"round trips {min(trips_ms):.1f} to {max(trips_ms):.1f} ms")
    elif status["role"] == "users":
        parts = [", ".join(_user(entry) for entry in status["users"])]
    else:
        parts = [f"{status['status']}: total power {watts(status['total_power_w'])}"]
        parts += [status["reason"]] if status["reason"] else []
    parts += [status["illness"]] if status["illness"] else []
    parts += [f"waiting for {peer}: {cause}" for peer, cause in status["waiting_for"].items()]
    parts += [f"dropped {count} ({reason})" for reason, count in status["dropped"].items()]
    parts += [f"{name} is running twice" for name in status["twins"]]
    return "; ".join(parts)


def _user(entry: Status) -> str:
    state = f"at {entry['sinr_target_db']:g} dB" if entry["present"] else "absent"
    return f"{entry['name'] or 'user ' + str(entry['user'])} {state}"

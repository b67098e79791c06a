"""A node's log: one readable line, or one JSON object, for each notice."""

import json
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from cellbeam.errors import printable
from protocol.node import Notice


@dataclass(frozen=True)
class Log:
    node: str
    as_json: bool = False

    def __call__(self, notice: Notice) -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        if self.as_json:
            line = json.dumps({"time": time, "node": self.node, **notice._asdict()})
        else:
            line = f"{time[:23]}Z {self.node} {notice.level}: {printable(notice.text)}"
        with suppress(OSError):  # a full disk or a closed pipe must not stop the network
            sys.stderr.write(f"{line}\n")  # in one piece, since nodes may share a terminal
            sys.stderr.flush()

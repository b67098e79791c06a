"""A deployment on loopback, with each node as the command that a user would type."""

import json
import secrets
import socket
import subprocess
from contextlib import AbstractContextManager, ExitStack, suppress

from tests.helpers.commands import cellbeam, command, wait_until


def free_base_port(count):
    """Below the ports that the system hands out, so that no outgoing connection takes one."""
    for _ in range(100):
        base = 10_000 + secrets.randbelow(20_000)
        with suppress(OSError), ExitStack() as stack:
            for port in range(base, base + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return base
    raise OSError(f"no {count} free ports in a row")


def program(name):
    if name == "monitor":
        return "cellbeam", "monitor"
    return ("bsnode",) if name.startswith("bs") else ("usernode",)


class Deployed(AbstractContextManager):
    """Each node's JSON log goes to `NAME.log` in `folder`, anew at each start."""

    def __init__(self, folder):
        self.folder, self.processes = folder, {}

    def __exit__(self, *_):
        for process in self.processes.values():
            process.kill()
            process.wait()

    @property
    def names(self):
        return sorted({path.parent.name for path in self.folder.glob("*/node.toml")} - {"operator"})

    def path(self, name):
        return self.folder / name / "node.toml"

    def _command(self, name, *flags):
        health_path = self.folder / f"{name}.health"
        return command(*program(name), self.path(name), "--health-file", health_path, *flags)

    def start(self, name, *flags, env=None):
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                self._command(name, "--log-format", "json", *flags),
                stdout=subprocess.DEVNULL,
                stderr=log,
                cwd="/",
                env=env,
            )
        return self.processes[name]

    def run(self, name, *flags, env=None):
        """For a command that ends by itself."""
        return subprocess.run(
            self._command(name, *flags), capture_output=True, text=True, timeout=300, env=env
        )

    def control(self, *arguments, folder="operator"):
        return cellbeam("control", self.path(folder), *arguments)

    def log(self, name):
        lines = (self.folder / f"{name}.log").read_text().split("\n")[:-1]
        assert all(line.startswith("{") for line in lines), "\n".join(lines)
        return [json.loads(line) for line in lines]

    def wait_for_log(self, name, event, text=""):
        def found():
            entries = (entry for entry in self.log(name) if entry["event"] == event)
            return next((entry for entry in entries if text in entry["text"]), None)

        return wait_until(found, timeout_s=120)

"""A Compose project, run as a user would run it."""

import json
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from tests.integration import tools

PATIENCE_S = 300


def fresh_clone(folder):
    """The project's files with no trace of use, and the variables of an offline build."""
    tools.compose_command()
    with ThreadPoolExecutor() as pool:
        base_image, wheels = pool.submit(tools.base_image), pool.submit(tools.wheels)
    unwanted = shutil.ignore_patterns(".venv", ".git", ".env", ".*_cache", "__pycache__", "wheels")
    shutil.copytree(tools.ROOT, folder, ignore=unwanted)
    shutil.copytree(wheels.result(), folder / "wheels")
    image = f"cellbeam-test:{secrets.token_hex(4)}"
    return {"BASE_IMAGE": base_image.result(), "CELLBEAM_IMAGE": image}


@contextmanager
def compose_project(folder, variables):
    project = Project(folder, variables)
    try:
        yield project
    except BaseException:
        print(project.try_compose("logs", "--no-color", "--tail", "15").stdout)
        raise
    finally:
        project.tear_down()


class Project:
    def __init__(self, folder, variables):
        self.name, self._folder = f"cellbeam-test-{secrets.token_hex(4)}", folder
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.dashboard_port = free.getsockname()[1]
        foreign = ("BACKHAUL_", "CELLBEAM_", "COMPOSE_")
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
        self.variables |= variables | {
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": str(PATIENCE_S),
            "CELLBEAM_DASHBOARD_PORT": str(self.dashboard_port),
        }
        self._filter = f"--filter=label=com.docker.compose.project={self.name}"

    def compose(self, *arguments):
        return tools.run(*tools.compose_command(), *arguments, cwd=self._folder, env=self.variables)

    def try_compose(self, *arguments):
        command = [*tools.compose_command(), *arguments]
        return subprocess.run(
            command, cwd=self._folder, env=self.variables, capture_output=True, text=True
        )

    def containers(self):
        """What `docker inspect` says of each service."""
        ids = self._list("ps", "--all")
        found = json.loads(tools.run("docker", "inspect", *ids))
        return {entry["Config"]["Labels"]["com.docker.compose.service"]: entry for entry in found}

    def tear_down(self):
        # Engine 20.10 can miscount a network's members when many come or go at once, and then
        # keeps that network until it restarts. So they go one by one.
        for container in self._list("ps"):
            tools.run("docker", "stop", container)
        done = self.try_compose("down", "--volumes")
        assert self._list("ps", "--all") == [], done.stderr
        if "has active endpoints" in done.stderr:
            warnings.warn(f"the engine keeps an empty network: {done.stderr[-300:]}", stacklevel=1)
        else:
            assert done.returncode == 0, done.stderr
            assert self._list("network", "ls") == self._list("volume", "ls") == []

    def _list(self, *command):
        return tools.run("docker", *command, "--quiet", self._filter).split()


def log_of(container):
    command = ["docker", "logs", container["Id"]]
    return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=120)


def inside(container, *command):
    return tools.run("docker", "exec", container["Id"], *command)


def crash(container):
    """Kills its process behind the engine's back, since `docker kill` is a stop by hand."""
    tools.require_root("to kill a container's process")
    groups = Path(f"/proc/{container['State']['Pid']}/cgroup")
    if not (groups.exists() and container["Id"] in groups.read_text()):
        raise tools.LackingError("needs a Docker engine whose processes can be seen from here")
    os.kill(container["State"]["Pid"], signal.SIGKILL)


def wait_for_log(container, pattern):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (match := re.search(pattern, log := log_of(container))):
        assert time.monotonic() < deadline_s, f"no {pattern} in:\n{log[-3000:]}"
        time.sleep(0.5)
    return match


def wait_for_verdict(monitor, pattern):
    """Until the monitor's newest verdict, and not merely an old one, fits `pattern`."""
    return wait_for_log(monitor, rf"info: {pattern}(?![\s\S]*info: \w+: total power)")

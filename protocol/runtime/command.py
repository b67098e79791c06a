"""The command line that `bsnode` and `usernode` share. It loads numpy only when it must."""

import argparse
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from cellbeam.errors import InputError
from protocol.runtime.health import ask_to_reload, check_health, default_health_path
from protocol.runtime.lifeline import follow_launcher

if TYPE_CHECKING:
    from protocol.runtime.process import Builder


def one_blas_thread() -> dict[str, str]:
    """The environment for it: many processes with several threads each run far slower."""
    names = ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
    return {f"{name}_THREADS": os.environ.get(f"{name}_THREADS", "1") for name in names}


def use_one_blas_thread() -> None:
    """Call it before numpy loads."""
    os.environ.update(one_blas_thread())


def hold_hang_ups() -> None:
    """A SIGHUP during start-up waits until the node can act on it."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def node_main(program: str, summary: str, load_builder: Callable[[], "Builder"]) -> NoReturn:
    # argparse, because Typer would cost every node memory and start-up time.
    parser = argparse.ArgumentParser(prog=program, description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("node_file", type=Path, metavar="NODE.toml", help="as `cellbeam deploy` wrote it")
    add("--log-format", choices=("text", "json"), default="text")
    add("--insecure", action="store_true", help="allow links beyond loopback without keys")
    add("--health", action="store_true", help="check the running node and exit: 0 if healthy")
    add("--reload", action="store_true", help="have the running node read its files again")
    add("--health-file", type=Path, metavar="PATH", help="where the node records its health")
    if program == "usernode":
        add(
            "--introduce",
            action="store_true",
            help="print the [[peer]] table that a BS needs and exit; makes a key if there is none",
        )
    # For `cellbeam run`, which holds the other end of standard input.
    add("--supervised", action="store_true", help=argparse.SUPPRESS)
    add("--port-descriptor", type=int, help=argparse.SUPPRESS)
    add("--trace-descriptor", type=int, help=argparse.SUPPRESS)
    add("--impair", help=argparse.SUPPRESS)  # an operator's order, as JSON
    options = parser.parse_args()
    try:
        if options.health or options.reload:
            ask = ask_to_reload if options.reload else check_health
            sys.exit(ask(options.health_file or default_health_path(options.node_file)))
        if not options.supervised:
            hold_hang_ups()
        told_to_start = follow_launcher() if options.supervised else None
        use_one_blas_thread()
        if getattr(options, "introduce", False):
            from protocol.runtime.config import read_node_file
            from protocol.runtime.keys import introduction

            print(introduction(read_node_file(options.node_file, "users"), options.node_file))
        else:
            from protocol.runtime.process import run_node

            run_node(load_builder(), options, told_to_start)
    except InputError as error:
        print(f"{program}: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    sys.exit(0)

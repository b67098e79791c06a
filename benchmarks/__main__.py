"""`python -m benchmarks NAME ...` runs each to its end, then lists the targets met and missed.

It exits with 1 only if a benchmark failed: it crashed, or found a wrong answer.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.targets import LEDGER_VARIABLE, Verdict


def run_all(modules: list[str]) -> int:
    verdicts, failures = [], []
    for module in modules:
        name = module.removeprefix("benchmarks.")
        print(f"\n## {name}\n", flush=True)
        code, given = _run(module)
        verdicts += [replace(verdict, what=f"{name}: {verdict.what}") for verdict in given]
        if code:
            failures.append(f"FAILED  {name}: it ended with code {code}; see its section above")
    met, missed = ([v for v in verdicts if v.met == is_met] for is_met in (True, False))
    print("\n## Targets\n", *met, *missed, *failures, sep="\n")
    print(f"\nTargets: {len(met)} met, {len(missed)} missed. Benchmarks failed: {len(failures)}.")
    return int(bool(failures))


def _run(module: str) -> tuple[int, list[Verdict]]:
    with tempfile.TemporaryDirectory() as folder:
        (ledger := Path(folder, "verdicts.jsonl")).touch()
        environment = os.environ | {LEDGER_VARIABLE: str(ledger)}
        code = subprocess.run([sys.executable, "-m", module], env=environment).returncode
        return code, [Verdict(**json.loads(line)) for line in ledger.read_bytes().splitlines()]


if __name__ == "__main__":
    sys.exit(run_all([f"benchmarks.{name}" for name in sys.argv[1:]]) if sys.argv[1:] else __doc__)

"""Time a whole process that prints a JSON document last.

    python runs/processes.py CAP COMMAND ...

As a program, this is the small parent that runs it. A process's peak memory counts that of the
parent at the moment it starts, so the caller, which holds large arrays, must not be that parent.
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass
class Timing:
    seconds: float
    megabytes: float  # the peak of its largest process
    document: dict[str, Any] | None  # None if it failed or was stopped
    stopped: bool


def python(*arguments: object, ranks: int = 1) -> list[str]:
    from decomp.cli.launch import launcher

    start = [str(launcher()), "-n", str(ranks)] if ranks > 1 else []
    return [*start, sys.executable, *map(str, arguments)]


def solve_command(*arguments: object, ranks: int) -> list[str]:
    return python("-m", "decomp", "solve", *arguments, "--json", ranks=ranks)


def timed(command: Sequence[str], cap: float) -> Timing:
    done = subprocess.run(
        python(__file__, cap, *command), capture_output=True, text=True, check=True
    )
    *lines, last = done.stdout.splitlines()
    seconds, megabytes = json.loads(last)
    documents = [line for line in lines if line.startswith("{")]
    stopped = seconds >= cap
    document = json.loads(documents[-1]) if documents and not stopped else None
    return Timing(min(seconds, cap), megabytes, document, stopped)


def _parent(cap: float, command: Sequence[str]) -> None:
    began = time.perf_counter()
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    # A launcher passes SIGTERM on to its ranks. What ignores it is killed a little later.
    for delay, end in ((cap, process.terminate), (cap + 10, process.kill)):
        timer = threading.Timer(delay, end)
        timer.daemon = True
        timer.start()
    process.wait()
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"\n{json.dumps([time.perf_counter() - began, peak / 1024])}")


if __name__ == "__main__":
    _parent(float(sys.argv[1]), sys.argv[2:])

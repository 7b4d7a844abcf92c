"""Time a whole process that prints a JSON document last."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from decomp.cli.launch import launcher


@dataclass
class Timing:
    seconds: float
    megabytes: float  # the peak of its largest process
    document: dict[str, Any] | None  # None if it failed or was stopped
    stopped: bool


def python(*arguments: object, ranks: int = 1) -> list[str]:
    start = [str(launcher()), "-n", str(ranks)] if ranks > 1 else []
    return [*start, sys.executable, *map(str, arguments)]


def solve_command(*arguments: object, ranks: int) -> list[str]:
    return python("-m", "decomp", "solve", *arguments, "--json", ranks=ranks)


def timed(command: Sequence[str], cap: float) -> Timing:
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, stdout=output, **quiet)  # type: ignore[call-overload]
        # A launcher passes SIGTERM on to its ranks. What ignores it is killed a little later.
        timers = [
            threading.Timer(cap + delay, os.kill, (process.pid, number))
            for delay, number in ((0, signal.SIGTERM), (10, signal.SIGKILL))
        ]
        for timer in timers:
            timer.start()
        try:
            _, process.returncode, usage = os.wait4(process.pid, 0)
        finally:
            for timer in timers:
                timer.cancel()
        seconds = time.perf_counter() - began
        output.seek(0)
        documents = [line for line in output if line.startswith("{")]
    stopped = seconds >= cap
    document = json.loads(documents[-1]) if documents and not stopped else None
    return Timing(min(seconds, cap), usage.ru_maxrss / 1024, document, stopped)

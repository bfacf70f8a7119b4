"""The time and memory of commands and of calls."""

import contextlib
import itertools
import json
import re
import resource
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    peak_gb: float


def run_commands(*commands: list[Any]) -> Cost:
    """Run commands at once. Memory is the peak sum over all processes, with shared pages counted once."""
    before, start, peak = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter(), 0
    quiet = subprocess.DEVNULL
    processes = [subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) for command in commands]
    for tick in itertools.count():
        if all(process.poll() is not None for process in processes):
            break
        if tick % 20 == 0:  # reading the page tables takes time from the workers
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_full_info().pss for each in psutil.Process().children(recursive=True)))
        time.sleep(0.05)
    if failed := [process.args for process in processes if process.returncode]:
        raise ChildProcessError(f"This failed: {failed[0]!r}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Cost(cpu_s, time.perf_counter() - start, peak / 1e9)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def print_stages(run: Path) -> None:
    for stage, timing in json.loads((run / "run.json").read_text())["timings"].items():
        print(f"    {stage:30}{timing['cpu_s']:7.1f}")
    forecasts = re.findall(r"forecast.*: (\d+) s of CPU", (run / "nn2.log").read_text())
    print(f"    Forecast from the headers, and with the sources counted: {' and '.join(forecasts)} s")

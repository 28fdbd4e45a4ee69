"""What the benchmarks share: interleaved timing and a line on the machine."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path


def median_seconds(contenders: dict[str, Callable[[int], object]], rounds: int) -> dict[str, float]:
    """Each contender is called with the round's number. They take turns, so that a busy moment slows all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name, run in contenders.items():
            began = time.perf_counter()
            run(number)
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in seconds.items()}


def machine() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    processor = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"

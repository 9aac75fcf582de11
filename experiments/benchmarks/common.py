"""Timing and reporting that the benchmarks share."""

import platform
import time
from pathlib import Path

from epijax.cli._setup import configure

configure()  # as the command line does: float64, and a device to each core

import jax  # noqa: E402

from epijax.io._results import versions  # noqa: E402
from epijax.solve._devices import cores  # noqa: E402


def seconds(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(contestants, rounds=7):
    """Each one's best time, and the compile time of its first call.

    They take turns, so that a machine whose speed drifts treats them alike.
    """
    first = {name: seconds(work) for name, work in contestants.items()}
    laps = [{name: seconds(work) for name, work in contestants.items()} for _ in range(rounds)]
    best = {name: min(lap[name] for lap in laps) for name in contestants}
    return best, {name: max(first[name] - best[name], 0) for name in contestants}


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    processor = names[0] if names else platform.processor()
    print(f"{processor}, {cores()} cores, backend {jax.default_backend()}; {software}\n")


def table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print()

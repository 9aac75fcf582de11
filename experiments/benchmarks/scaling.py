"""Time and peak memory of `epijax simulate` with summaries, at ten times the paths or the steps.

Each size gets a fresh process, which runs the command twice. The first run imports and compiles,
and has the full size because the shape of a tile depends on it. Only the second is timed.
The peak memory is that of the whole process on the host, compiling included.
"""

import json
import os
import subprocess
import sys

import common

H, OUTPUTS = 0.01, 100

MEASURE = """
import contextlib, io, json, pathlib, re, resource, sys, time
from epijax.cli._main import main

def run():
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main(sys.argv[1:])
        except SystemExit as end:
            if end.code:
                raise
    return time.perf_counter() - start, json.loads(printed.getvalue())

run()
import jax.monitoring
compiles = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("backend_compile_duration") and compiles.append(seconds)
)
seconds, result = run()
status = pathlib.Path("/proc/self/status")
if status.exists():  # on Linux ru_maxrss starts from the parent's
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, sum(compiles), peak, result]))
"""


def measure(paths, steps):
    """Seconds, the compiling among them, peak bytes, and the command's own report."""
    until = H * steps
    command = ["simulate", "yang-mao-small-noise", "--keep", "summary", "--json", "--dt", H]
    command += ["--paths", paths, "--until", until, "--every", until / OUTPUTS]
    line = [sys.executable, "-c", MEASURE, *command]
    *costs, result = json.loads(subprocess.check_output([str(word) for word in line]))
    assert (result["paths"], result["failed_paths"]) == (paths, 0)
    assert abs(result["dt"] / H - 1) < 1e-9, "the command took another step"
    return *costs, result["final"]["I"]


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # leave a GPU to the children
    given = common.arguments(__doc__, ["paths", "steps"])
    common.describe_machine()
    paths, steps = (10_000, 100) if given.quick else (100_000, 2000)
    larger = {"paths": (10 * paths, steps), "steps": (paths, 10 * steps)}
    sizes = [(paths, steps), *(larger[name] for name in given.parts)]
    found = {size: measure(*size) for size in sizes}
    base_seconds, _, base_peak, base = found[sizes[0]]
    if larger["paths"] in found:
        gap = abs(found[larger["paths"]][3]["mean"][0] - base["mean"][0])
        assert gap < 5 * base["stderr"][0], "more paths give another mean"
    common.table(
        ["Paths", "Steps", "Seconds", "Ratio", "Peak MB", "Ratio", "Compiling left in (s)"],
        [
            [
                *(f"{count:,}" for count in size),
                f"{seconds:.2f}",
                f"{seconds / base_seconds:.1f}×",
                f"{peak / 1e6:.0f}",
                f"{peak / base_peak:.2f}×",
                f"{compiling:.1f}",
            ]
            for size, (seconds, compiling, peak, _) in found.items()
        ],
    )

"""Time and memory of `read_series` on synthetic files of 100,000 and 1,000,000 rows."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import pandas as pd

# Run in a fresh process, so that its peak memory is the reader's own.
MEASURE = """
import json, sys, time, psutil, threading, epijax as ej, epijax.io.tables._read
memory = lambda: psutil.Process().memory_info().rss
before, seen, done = memory(), [], threading.Event()
def watch():
    while not done.wait(0.01):
        seen.append(memory())
threading.Thread(target=watch, daemon=True).start()
start = time.perf_counter()
ej.read_series(sys.argv[1], "cases", **json.loads(sys.argv[2]))
print(json.dumps([time.perf_counter() - start, (max(seen) - before) / 1e6]))
"""


def table(kind, rows):
    counts = np.random.default_rng(0).integers(0, 10**6, rows)
    if kind == "One series, hourly":
        return pd.DataFrame(
            {"time": pd.date_range("1900-01-01", periods=rows, freq="h"), "cases": counts}
        ), {}
    days = np.repeat(pd.date_range("1990-01-01", periods=rows // 100), 100)
    frame = pd.DataFrame({"date": days, "region": np.arange(rows) % 100, "cases": counts})
    return frame, {"group": "region"}


if __name__ == "__main__":
    common.describe_machine()
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for kind in ("One series, hourly", "100 regions, daily"):
            for rows in (100_000, 1_000_000):
                frame, options = table(kind, rows)
                frame.to_csv(path, index=False)
                line = [sys.executable, "-c", MEASURE, path, json.dumps(options)]
                seconds, megabytes = json.loads(subprocess.check_output(line))
                results.append([kind, f"{rows:,}", f"{seconds:.2f}", f"{megabytes:.0f}"])
    common.table(["Table", "Rows", "Seconds", "MB"], results)

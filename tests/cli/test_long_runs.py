"""Real processes: killed and resumed, and working together on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

from epijax.cli import _slurm as slurm

SIS = ["simulate", "sis", "--set", "initial.I=100"]  # too many for a word on whole individuals
RUN = [*SIS, "--until", 2, "--every", 0.5, "--dt", 0.0005, "--paths", 60_000, "--json"]

# The command line, which is sent a signal as soon as its checkpoint has grown past the empty tables.
# It sends that itself, since on a fast machine the run can end before another process has looked.
SIGNALLED = """
import os, signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell has its background jobs ignore it
from epijax.cli._setup import configure
configure()
from epijax.cli._main import main
from epijax.runtime.checkpoint._store import CheckpointStore

put, once = CheckpointStore.put, threading.Lock()

def put_and_signal(self, *piece):
    put(self, *piece)
    if self._path.stat().st_size > 40_000 and once.acquire(blocking=False):
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))

CheckpointStore.put = put_and_signal
main(sys.argv[1:])
"""


CORES = sorted(os.sched_getaffinity(0)) if shutil.which("taskset") else [0]
ONE_CORE = {"before": ("taskset", "-c", str(CORES[0])), "JAX_NUM_CPU_DEVICES": "1"}
needs_two_cores = pytest.mark.skipif(len(CORES) < 2, reason="needs taskset and two cores")
SLURM = {
    "SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2",
    "SLURM_STEP_NUM_TASKS": "2", "SLURM_LOCALID": "0", "SLURM_PROCID": "0",
}  # fmt: skip


def launch(*arguments, program=("-m", "epijax"), before=(), **environment):
    return subprocess.Popen(
        [*before, sys.executable, *program, *map(str, arguments)],
        stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=os.environ | environment,
    )  # fmt: skip


@pytest.fixture
def started():
    """Launches processes, and leaves none behind."""
    processes = []

    def start(*arguments, **environment):
        processes.append(launch(*arguments, **environment))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def pair(started, *arguments, second=(), **of_second):
    address = f"127.0.0.1:{free_port()}"
    team = ["--coordinator", address, "--processes", 2, "--process-id"]
    return started(*arguments, *team, 0), started(*arguments, *second, *team, 1, **of_second)


def wait_for_progress(process, checkpoint):
    """Until the file has grown past its empty tables."""
    deadline = time.monotonic() + 120
    while not (checkpoint.exists() and checkpoint.stat().st_size > 40_000):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(0.01)


@pytest.mark.slow
def test_killed_twice_and_resumed(cli, started, tmp_path):
    whole = cli(*RUN, "--out", "whole.nc")
    (tmp_path / "run.nc").write_text("an earlier result")
    for number in (signal.SIGKILL, signal.SIGINT):
        checkpoint = tmp_path / f"{number}.checkpoint"
        arguments = [*RUN, "--out", "run.nc", "--checkpoint", checkpoint]
        process = started(*arguments, program=("-c", SIGNALLED), SIGNAL=str(int(number)))
        assert "Traceback" not in process.communicate(timeout=200)[1]
        assert process.returncode in (-number, 128 + number)
        assert checkpoint.stat().st_size > 40_000
        assert (tmp_path / "run.nc").read_text() == "an earlier result"
    checkpoints = sorted(tmp_path.glob("*.checkpoint"))
    assert len(checkpoints) == 2
    for checkpoint in checkpoints:
        arguments = [*RUN, "--out", "run.nc", "--checkpoint", checkpoint]
        assert "of another run" in cli(*arguments, "--set", "initial.I=3", code=2).err
        assert cli(*arguments).json == whole.json and not checkpoint.exists()
        xr.testing.assert_identical(xr.load_dataset("run.nc"), xr.load_dataset("whole.nc"))


@pytest.mark.slow
@needs_two_cores
def test_two_processes_with_unequal_cores_give_the_result_of_one(cli, started):
    whole = cli(*RUN, "--out", "whole.nc").json
    (out, err), (quiet, _) = (
        p.communicate(timeout=200)
        for p in pair(started, *RUN, "--out", "two.nc", "--memory", 0.05, **ONE_CORE)
    )
    assert (quiet, err) == ("", "")
    np.testing.assert_allclose(
        json.loads(out)["final"]["I"]["mean"], whole["final"]["I"]["mean"], 1e-12
    )
    xr.testing.assert_allclose(xr.load_dataset("two.nc"), xr.load_dataset("whole.nc"), rtol=1e-12)


@pytest.mark.slow
def test_slurm_shares_the_starts_of_a_fit(cli, started):
    arguments = [
        "fit",
        "outbreak",
        "--set",
        "noise_i=0",
        "--free",
        "transmission",
        "--starts",
        2,
        "--json",
    ]
    address = ["--coordinator", f"127.0.0.1:{free_port()}"]
    processes = [started(*arguments, *address, **SLURM | {"SLURM_PROCID": rank}) for rank in "01"]
    alone = cli(*arguments).json
    (out, err), (quiet, _) = (process.communicate(timeout=200) for process in processes)
    assert quiet == "" and json.loads(out) == alone, err


# The command line, on a machine whose linear algebra rounds differently whichever BLAS it has.
OTHER_ROUNDING = """
import sys, numpy as np
from epijax.cli._main import main
inverse = np.linalg.inv
np.linalg.inv = lambda matrix: inverse(matrix) * (1 + 1e-15)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_one_process_decides_a_fit_and_the_other_follows(cli, started):
    arguments = ["fit", "outbreak", "--particles", 500, "--json"]
    other = {"program": ("-c", OTHER_ROUNDING), "OPENBLAS_CORETYPE": "Sandybridge"}
    processes = pair(started, *arguments, "--checkpoint", "fit", **other)
    alone = cli(*arguments).json
    (out, err), (quiet, _) = (process.communicate(timeout=300) for process in processes)
    assert [process.returncode for process in processes] == [0, 0], err
    assert quiet == "" and json.loads(out) == alone and not os.listdir()


@pytest.mark.slow
@needs_two_cores
def test_a_checkpoint_under_a_binding_budget_resumes_on_other_cores(cli, started):
    arguments = [*RUN, "--memory", 0.005, "--checkpoint", "run"]
    first = started(*arguments, program=("-c", SIGNALLED), SIGNAL=str(int(signal.SIGINT)))
    assert first.wait(timeout=200) == 130
    out, err = started(*arguments, **ONE_CORE).communicate(timeout=200)
    assert out and json.loads(out) == cli(*arguments).json, err


def test_in_an_interactive_shell_of_slurm_it_runs_alone(cli, monkeypatch):
    for name, value in (SLURM | {"SLURM_PTY_PORT": "4040"}).items():
        monkeypatch.setenv(name, value)
    assert "runs alone" in cli("simulate", "sis", "--paths", 64, "--until", 1).err
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as step:  # begun from that shell
        for task in (os.getpid(), step.pid)[: 1 + os.path.exists("/proc")]:
            monkeypatch.setenv("SLURM_TASK_PID", str(task))
            assert not slurm.in_interactive_shell()


IMPATIENT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from epijax.cli import _cluster, _main
_cluster._PATIENCE_SECONDS = 1
_main.main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_process_that_waits_says_so_and_obeys_ctrl_c(cli, started):
    address = ["--coordinator", f"127.0.0.1:{free_port()}"]
    process = started(*RUN, *address, program=("-c", IMPATIENT), **SLURM)
    assert "--processes 1" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=20) == -signal.SIGINT


CARDS = """
import sys
from epijax.cli._main import main
try:
    main(sys.argv[1:])
finally:
    print("cards", sys.modules["jax"].config.read("jax_cuda_visible_devices"), file=sys.stderr)
"""


@pytest.mark.slow
def test_with_a_gpu_bound_to_each_task_each_takes_the_one_that_it_sees(cli, started):
    arguments = [*SIS, "--until", 1, "--coordinator", f"127.0.0.1:{free_port()}"]
    own = ("SLURM_PROCID", "SLURM_LOCALID", "CUDA_VISIBLE_DEVICES")
    tasks = [SLURM | dict.fromkeys(own, rank) for rank in "01"]
    for process in [started(*arguments, program=("-c", CARDS), **task) for task in tasks]:
        assert process.communicate(timeout=200)[1] == "cards 0\n" and process.returncode == 0


@pytest.mark.parametrize(
    ("visible", "settings", "cards"),
    [
        ("3", {"LOCALID": "3", "STEP_TASKS_PER_NODE": "4"}, [0]),
        ("0,1,2,3", {"LOCALID": "2", "STEP_TASKS_PER_NODE": "4(x2)", "NODEID": "1"}, [2]),
        ("0,1,2,3", {"STEP_TASKS_PER_NODE": "2(x2),1", "NODEID": "2"}, [0, 1, 2, 3]),
        ("2,3", {"LOCALID": "1", "STEP_TASKS_PER_NODE": "2", "GPUS_PER_TASK": "2"}, [0, 1]),
        ("0,1", {"LOCALID": "3", "STEP_TASKS_PER_NODE": "4"}, [1]),
        ("", {"LOCALID": "1"}, None),
    ],
)
def test_tasks_share_the_cards_that_they_see(monkeypatch, visible, settings, cards):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert slurm.own_cards() == cards


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_process_ends_the_run(cli, started, tmp_path, lost):
    processes = pair(
        started,
        *RUN,
        "--paths",
        10**8,
        "--checkpoint",
        "run",
        "--out",
        "run.nc",
        "--keep",
        "summary",
    )
    wait_for_progress(processes[1], tmp_path / "run.1")
    processes[lost].kill()
    out, err = processes[1 - lost].communicate(timeout=200)
    assert processes[1 - lost].returncode != 0 and out == "" and not (tmp_path / "run.nc").exists()
    assert err.startswith("Error: Contact with another process") and "0x" not in err


@pytest.mark.slow
def test_processes_with_different_seeds_are_refused(cli, started):
    for process in pair(started, "sweep", "sis", "--paths", 64, "--dt", 0.1, second=["--seed", 1]):
        err = process.communicate(timeout=200)[1]
        assert process.returncode != 0
        assert "not doing the same work" in err or "Contact with another process" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--processes", 2], "together"),
        (["--coordinator", "here", "--processes", 2, "--process-id", 0], "HOST:PORT"),
        (["--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 2], "counts from 0"),
        (["--checkpoint", "a.nc", "--out", "a.nc"], "a name of its own"),
        (["--checkpoint", "nowhere/a"], "Cannot use the checkpoint"),
        (["--memory", 0], "GB above 0"),
    ],
)
def test_refusals(cli, options, message):
    assert message in cli(*RUN, *options, code=2).err

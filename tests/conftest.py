import gc
import json
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from epijax.cli._setup import configure

# Two devices on any machine, so that the sharded loop is what gets tested.
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["MPLBACKEND"] = "Agg"
# Most of the time goes on compiling. The workers, and the commands that tests start as processes,
# share what they compile in a folder that lasts for one run.
if "PYTEST_XDIST_WORKER" not in os.environ:
    cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache.name)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
configure()
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and little garbage

import jax  # noqa: E402

from epijax.cli._main import main  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Each compiled program holds memory maps. Linux allows a process 65,530, and past that XLA aborts.
MOST_MAPS = 40_000


@pytest.fixture(autouse=True)
def release_compiled_code():
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def shared():
    """Reference scenarios and other people's data, which are not part of the repository."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the folder of reference data, `shared`, beside the checkout")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        jax.config.update("jax_enable_x64", True)
        assert stop.value.code == code, err
        parsed = json.loads(out) if "--json" in arguments and code == 0 else None
        return SimpleNamespace(out=out, err=err, json=parsed)

    return run

"""What is compiled, and when: nothing for help, nothing for new values, and once between runs."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import epijax as ej
from epijax.cli._cache import compilation_cache, prune
from tests.cases import system
from tests.inference import linear_gaussian as lg

# Stands in for a command, which would take many seconds to start.
COMMAND = """
from epijax.cli._main import app, main

@app.command()
def probe():
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda event, **more: events.append(event))
    assert int(jax.jit(lambda x: x + 1)(1)) == 2
    print(events.count("/jax/compilation_cache/cache_hits"))

main(["probe"])
"""


def hits(home):
    inherited = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    env = inherited | {"XDG_CACHE_HOME": str(home)}
    done = subprocess.run([sys.executable, "-c", COMMAND], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return int(done.stdout)


def test_the_cache_is_used_and_mends_itself(tmp_path):
    assert hits(tmp_path) == 0
    (entry,) = tmp_path.glob("epijax/*/*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert [hits(tmp_path), hits(tmp_path)] == [0, 1]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("JAX_ENABLE_COMPILATION_CACHE", "False"),
        ("JAX_COMPILATION_CACHE_DIR", "mine"),
        ("XDG_CACHE_HOME", "file"),
    ],
)
def test_the_cache_gives_way(tmp_path, monkeypatch, name, value):
    (tmp_path / "file").touch()
    monkeypatch.delitem(sys.modules, "jax")
    monkeypatch.setattr(
        os,
        "environ",
        {
            "XDG_CACHE_HOME": str(tmp_path),
            name: str(tmp_path / value) if value == "file" else value,
        },
    )
    before = dict(os.environ)
    with compilation_cache():
        assert os.environ == before and os.listdir(tmp_path) == ["file"]


def test_the_oldest_entries_are_pruned(tmp_path):
    for age, name in enumerate(["a/new-cache", "b/recent-cache", "a/old-cache", "a/notes"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    prune(tmp_path, 25)
    assert {path.name for path in tmp_path.glob("*/*")} == {"new-cache", "recent-cache", "notes"}


def test_help_does_not_import_jax():
    code = """
import sys
from epijax.cli._main import app, main
for command in [[], *([entry.callback.__name__] for entry in app.registered_commands)]:
    try:
        main([*command, "--help"])
    except SystemExit as stop:
        assert stop.code == 0
    assert "jax" not in sys.modules, command
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("Usage") > 10, done.stderr


def simulate(scale, key):
    model, initial = system("noisy", transmission=0.9 * scale, noise=0.7 * scale)
    return ej.simulate(model, initial | {"I": 0.3 * scale}, [0, 1], key=key, paths=8, dt=0.1).mean(
        "I"
    )


def growth_rate(scale, key):
    model, _ = system("noisy", turnover=0.2 * scale, noise=0.7 * scale)
    return ej.growth_rate(model, key=key, dt=0.05, duration=50.0, paths=32).value


def log_likelihood(scale, key):
    theta, (levels, _) = np.array(lg.TRUTH) * scale, lg.draw(0)
    return ej.log_likelihood(
        lg.Tanks(*map(jax.numpy.asarray, theta[:4])), {"level": (lg.LEVEL_TIMES, levels)}, key=key,
        initial=lg.INITIAL, observe=lg.observations(jax.numpy.asarray(theta))[:1],
        dt=lg.DT, method="euler", particles=500, replicates=2,
    ).value  # fmt: skip


@pytest.fixture
def compiled():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.filterwarnings("ignore::epijax.EpijaxWarning")
@pytest.mark.parametrize("work", [simulate, growth_rate, log_likelihood])
def test_new_values_and_keys_compile_nothing(compiled, work):
    first = np.asarray(work(1.0, jax.random.key(0)))
    compiled.clear()
    second = np.asarray(work(1.1, jax.random.key(1)))
    assert compiled == [] and not np.array_equal(first, second)
    jax.jit(lambda: 1)()
    assert len(compiled) == 1

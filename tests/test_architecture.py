"""Imports point one way, and the public interface is the one that was released."""

import ast
import dataclasses
import graphlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import typer

import epijax as ej
from epijax.cli._main import app
from epijax.inference.likelihoods._kinds import LIKELIHOODS
from epijax.models.noise._kinds import KINDS

PACKAGE = Path(ej.__file__).parent
LAYERS = "core runtime models solve theory thresholds ergodic inference io workflows report cli"
LAYERS = LAYERS.split()
SNAPSHOT = Path(__file__).with_name("interface.txt")


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_package_imports_only_from_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    upward, count = [], 0
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}:
        home = file.relative_to(PACKAGE).parts[0]
        allowed = LAYERS[: LAYERS.index(home) + 1] if home in LAYERS else []
        for name in imports(file):
            root, layer, *_ = *name.split("."), ""
            count += root == "epijax"
            # The public names lead anywhere, so they are for the command line alone.
            public = home != "cli" and (layer == "" or layer in ej.__all__)
            if root == "epijax" and (public or (layer in LAYERS and layer not in allowed)):
                upward.append(f"{file.name} imports {name}")
    assert count > 500 and not upward


def module(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)


def nodes(kind, *layers):
    for file in (file for layer in layers or LAYERS for file in (PACKAGE / layer).rglob("*.py")):
        tree = ast.parse(file.read_text("utf-8"))
        yield from ((file, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_no_file_imports_in_a_circle():
    """Imports within functions, and those for type checkers, count too."""
    files = {module(file): file for file in PACKAGE.rglob("*.py")}
    graph = {
        name: {part for x in imports(file) for part in (x, x.rpartition(".")[0]) if part in files}
        for name, file in files.items()
    }
    assert sum(map(len, graph.values())) > 500
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_the_command_line_and_the_report_read_no_private_field():
    allowed = {"_asdict", "_replace", "_exit"}  # public, in Python's own named tuples and `os`
    read = [
        f"{file.name}: {ast.unparse(node)}"
        for file, node in nodes(ast.Attribute, "cli", "report")
        if re.match(r"_[a-z]", node.attr) and node.attr not in allowed
        if ast.unparse(node.value) != "self"
    ]
    assert not read


def test_one_driver_runs_tiles():
    def callers(pattern):
        return {
            file.name
            for file, node in nodes(ast.Call)
            if re.search(pattern, ast.unparse(node.func))
        }

    assert callers(r"(tile|Tile)\.advance$") == callers(r"^repeat$") == {"_driver.py"}
    assert callers(r"normals$") <= {"_xla_steps.py", "_steps.py", "_tile.py", "_normals.py"}


def test_only_their_lists_name_the_kinds_of_noise_and_of_likelihood():
    kinds = {kind.__name__ for kind in (*KINDS, *LIKELIHOODS)}
    files = [
        file for file in PACKAGE.rglob("*.py") if kinds & {x.split(".")[-1] for x in imports(file)}
    ]
    assert len(kinds) >= 5 and [file.name for file in files] == ["_kinds.py"] * 2


def test_using_the_library_loads_no_plotting_or_tables_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import epijax as ej
[getattr(ej, name) for name in ej.__all__]
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(changed, sorted({"matplotlib", "pandas", "xarray"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[] []"


def arguments(function):
    def spell(p):
        lead = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        return lead + p.name + ("" if p.default is p.empty else f"={p.default!r}")

    found = inspect.signature(function).parameters.values()
    return ", ".join(spell(p) for p in found if p.name != "self")


def members(kind):
    """Those that epijax itself gives the class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("epijax")]
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for name in sorted({*fields, *(name for base in own for name in vars(base))}):
        value = next((vars(base)[name] for base in own if name in vars(base)), None)
        value = getattr(value, "method", value)  # as Equinox wraps it
        if not name.startswith("_"):
            yield f"{name}({arguments(value)})" if inspect.isfunction(value) else name


def interface():
    made_by_users = (
        ej.AbstractModel,
        ej.Flow,
        ej.Noise,
        ej.Observe,
        ej.Steps,
        ej.Seasonal,
        ej.Spline,
        ej.Covariate,
        ej.OU,
        ej.LogOU,
        ej.ByRegime,
        ej.Regimes,
        ej.Jump,
        ej.Pulse,
    )
    for name in ej.__all__:
        thing = getattr(ej, name)
        if not inspect.isclass(thing):
            yield f"{name}({arguments(thing)})"
            continue
        yield f"{name}({arguments(thing.__init__)})" if issubclass(thing, made_by_users) else name
        yield from (f"{name}.{member}" for member in members(thing))
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        yield from (f"epijax {name} {option.opts[0]}" for option in command.params)


def test_the_public_interface_is_the_snapshot():
    """Programs rely on every line. After adding to it, run this with EPIJAX_SNAPSHOT=1."""
    now = list(interface())
    if os.environ.get("EPIJAX_SNAPSHOT"):
        SNAPSHOT.write_text("\n".join(now) + "\n", "utf-8")
    assert now == SNAPSHOT.read_text("utf-8").splitlines()


def test_the_manual_names_all_of_it():
    docs = PACKAGE.parent / "docs"
    api, commands = ((docs / page).read_text("utf-8") for page in ("api.md", "commands.md"))
    assert not [name for name in ej.__all__ if f"`{name}`" not in api]
    assert not [
        name
        for name in typer.main.get_command(app).commands
        if f"## `epijax {name}" not in commands
    ]

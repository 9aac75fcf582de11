import base64
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.io._scenario import example_names
from epijax.models._flows import as_noise
from epijax.models._formulas import formulas
from epijax.models._knobs import parameters
from epijax.models._structure import describe
from epijax.report import _sections
from epijax.report._diagram import diagram
from epijax.report._model_section import model_section, spell
from epijax.report._notation import typeset
from epijax.report._page import page, without_folders
from epijax.report._phase_axes import default_axes
from epijax.report._pictures import paths_picture

SECTIONS = [
    "model", "parameters", "equilibria", "theorems", "growth", "paths", "distributions", "phase",
    "fit", "forecast", "warnings", "reproduce",
]  # fmt: skip
HOSTILE = '</title></svg><script>x</script>"><b onload=$1$>'
SIS = """format = 1
model = "custom"
{top}
[structure]
compartments = ["S", "I"]
infected = ["I"]
flows = [
    {{ name = '{flow}', from = "S", to = "I", rate = "beta * I / N", infection = true }},
    {{ from = "I", to = "S", rate = "gamma" }},
]
[parameters]
N = 1000
beta = 0.5
gamma = 0.2
[initial]
S = 990
I = 10
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attrs for tag, attrs in self.tags if tag == wanted]


def checked(html, *computed):
    """The parsed page, which has no empty section, runs nothing and fetches nothing."""
    sections = [
        name for name in SECTIONS if name in ("model", "parameters", "reproduce", *computed)
    ]
    found = Page(html)
    assert [section["id"] for section in found.all("section")] == sections
    assert {"name": "epijax-report-format", "content": "1"} in found.all("meta")
    assert not {tag for tag, _ in found.tags} & {"script", "link", "iframe", "b"}
    assert not re.search(r"https?:|@import|url\((?!#)", html)
    assert all(link["href"][1:] in sections for link in found.all("a"))
    assert all(image["src"].startswith("data:") and image["alt"] for image in found.all("img"))
    return found


def uncomputed(scenario, reason="Not here.", warnings=(), **more):
    names = "analysis", "paths", "distributions", "phase", "fit", "forecast"
    parts = {name: {"why": reason} for name in names}
    parts |= {"model": model_section(scenario), "verdict": _sections._verdict(parts["analysis"])}
    return page(scenario, parts | more, warnings, f"epijax report {scenario.name}", 0)


def sis(folder, top="", flow="infection", more=""):
    (folder / "sis.toml").write_text(SIS.format(top=top, flow=flow) + more)
    return folder / "sis.toml"


def test_the_whole_command(cli, tmp_path):
    source = sis(tmp_path, 'time_unit = "day"', more="[simulate]\nuntil = 10\npaths = 8\n")
    axes = ("--vary", "gamma=1,2", "--vary", "beta=0.1,0.6")
    result = cli("report", source, *axes, "--set", "beta=0.4", "--seed", 3, "--json").json
    assert result["verdict"] == "persistence" and set(result["left_out"]) == {"fit", "forecast"}
    html = Path("sis-report.html").read_text(encoding="utf-8")
    found = checked(html, "equilibria", "growth", "paths", "distributions", "phase", "warnings")
    assert re.search(r"I\s*(499\.9|500)", found.text.partition("The stationary distribution")[2])
    assert "The growth rate is 0.2 per day, and R0 is 2." in found.text
    assert "No boundary crosses" in found.text
    assert result["warnings"] and all(warning in found.text for warning in result["warnings"])
    assert "epijax report sis.toml --set beta=0.4 --vary gamma=1,2" in found.text
    assert len(found.all("img")) == 3 and str(tmp_path) not in html


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "beta=0,1"], "twice"),
        (["--vary", "beta=1,0", "--vary", "gamma=0,1"], "lower first"),
        (["--vary", "betta=0,1", "--vary", "gamma=0,1"], "Did you mean 'beta'"),
        (["--out", "page.pdf"], ".html"),
        (["--out", "nowhere/page.html"], "Cannot write"),
        (["absent.csv"], "no file absent.csv"),
    ],
)
def test_mistakes_are_found_before_the_work(cli, tmp_path, arguments, message):
    assert message in cli("report", "sis", *arguments, code=2).err
    assert not [path for path in tmp_path.iterdir() if "html" in path.name]


def test_users_text_is_escaped(tmp_path):
    top = f"time_unit = '{HOSTILE}'\ngroups = ['{HOSTILE}', '_b']"
    source = sis(tmp_path, top, HOSTILE)
    source.write_text(source.read_text().replace("S = 990", "S = [990, 990]"))
    scenario = ej.load_scenario(source.rename(tmp_path / "<b onload=x>.toml"))
    times, values = np.arange(3.0), np.ones((4, 3, 2))
    pictures = [paths_picture(HOSTILE, times, values, scenario.groups, HOSTILE, -1.0)]
    assert "logarithmic" in pictures[0].alt
    paths = {"paths": 4, "failed_paths": 0, "method": "positive", "dt": 1, "left_out": ()}
    paths |= {"series": pictures, "falls": True}
    found = checked(uncomputed(scenario, HOSTILE, [HOSTILE], paths=paths), "paths", "warnings")
    assert HOSTILE in found.text and len(found.all("svg")) == 1
    assert not any("onload" in attrs for _, attrs in found.tags)
    for picture in pictures:
        assert b"<script" not in base64.b64decode(picture.source.partition(",")[2])
    assert "<b" not in typeset("<b>")


def test_sections_that_do_not_apply_are_left_out(tmp_path):
    scenario, key = ej.load_scenario(sis(tmp_path)), jax.random.key(0)
    paths = _sections._attempt(_sections._paths, scenario, key, {})
    phase = _sections._attempt(_sections._phase, scenario, key, {}, {"why": "A covariate ends."})
    text = checked(uncomputed(scenario, "A covariate ends.", paths=paths, phase=phase)).text
    assert text.count("set until") == 1 and "A covariate ends." in text
    assert "Undecided: there is no growth rate" in text


@pytest.mark.parametrize(
    "name", ["yang-mao-large-noise", "lin-jiang", "jiang-et-al-d", "tornatore-buccellato-endemic"]
)
def test_the_written_rates_are_those_that_are_computed(name):
    model, random = ej.load_scenario(name).model, np.random.default_rng(0)
    # Distinct values, so that no parameter can stand in for another.
    model = jax.tree.map(lambda x: np.asarray(x) + random.uniform(0, 0.01, x.shape), model)
    state = {n: random.uniform(1, 2, size) for n, size in describe(model).compartments}
    values = {n: np.asarray(x) for n, x in parameters(model).items()} | state | {"sum": np.sum}
    written, t = formulas(model), jnp.zeros(())
    for text, flow in zip(written.flows, model.flows(t, state), strict=True):
        for part in ("rate", "inflow", "noise"):
            formula, value = getattr(text, part), getattr(flow, part)
            assert (formula is None) == (value is None)
            if formula:
                np.testing.assert_allclose(eval(formula, values), value)
    for name, noise in model.compartment_noise(t).items():
        np.testing.assert_allclose(values[written.noise[name].intensity], as_noise(noise).intensity)


@pytest.mark.parametrize("name", example_names())
def test_every_example_has_its_equations(name):
    scenario = ej.load_scenario(name)
    sides = model_section(scenario)["equations"]
    assert list(sides) == list(scenario.model.compartments) and all(
        "dt" in Page(x).text for x in sides.values()
    )


def test_equations_have_signs_brackets_and_noise():
    sides = model_section(ej.load_scenario("sis"))["equations"]
    assert " ".join(Page(sides["S"]).text.split()) == (
        "[− (beta · I / N) · S + gamma · I] dt − (sigma · I / N) · S dW1"
    )
    assert typeset("a**2 - b") == "<var>a</var><sup>2</sup> − <var>b</var>"


def test_the_diagram_has_every_flow_in_its_own_place():
    structure = describe(ej.load_scenario("vector-host").model)
    drawn = diagram(structure, {"M": ["dW"], "Z": ["dW"]}, [0])
    assert [box.name for box in drawn.boxes if box.noisy] == ["M", "Z"]
    assert len({arrow.badge for arrow in drawn.arrows}) == len(structure.edges)
    assert all(
        0 < x < drawn.width and 0 < y < drawn.height for x, y in (a.badge for a in drawn.arrows)
    )


def test_default_axes(tmp_path):
    axes = default_axes(ej.load_scenario("yang-mao-large-noise").model, 11.9)
    assert list(axes) == ["scale:noise_e,noise_i", "scale:transmission"]
    assert axes["scale:transmission"][0] < 1 / 11.9
    assert list(default_axes(ej.load_scenario("sis").model, 2.5)) == ["scale:sigma", "scale:beta"]
    noiseless = ej.load_scenario(sis(tmp_path)).model
    assert list(default_axes(noiseless, 2.5)) == ["scale:gamma", "scale:beta"]


def test_large_arrays_are_summarised_and_folders_dropped():
    assert spell(np.arange(400).reshape(20, 20)) == [
        "20 × 20 values from 0 to 399, with mean 199.5"
    ]
    assert without_folders('contacts = "/home/a b/c.csv"') == 'contacts = "c.csv"'
    assert without_folders("The fit in /home/a/fit.json has") == "The fit in fit.json has"
    assert without_folders('rate = "a /b / 2.5"') == 'rate = "a /b / 2.5"'


def test_analyze_does_not_load_matplotlib():
    code = "import sys, epijax.workflows._analysis; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

"""Stating each kind of noise: what is refused, its knobs, and the equations that are printed."""

import json
import re
from pathlib import Path

import equinox as eqx
import pytest

import epijax as ej
from epijax.io._fit_file import as_document
from epijax.io._scenario import example_path, fitted_scenario
from epijax.models._knobs import ModelInstance
from epijax.report._latex import latex
from epijax.report._model_section import model_section
from tests.noise.models import edited

THREE = (
    '["W", "B"]',
    '["W", "B", "Z"]',
    '"W,B" = "rho"',
    '"W,B" = "rho", "W,Z" = 0.9, "B,Z" = -0.9',
)
RECOVERY = 'rate = "gamma"'


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("correlated-noise", THREE, "among B, W, Z is -0.6.*not positive semi-definite"),
        ("correlated-noise", ("rho = 0.6", "rho = 1.2"), "W and B is 1.2.*positive semi-definite"),
        ("correlated-noise", ('"W,B"', '"W,Q"'), "Unknown Brownian motion 'Q'"),
        ("correlated-noise", ('"W,B"', '"W"'), "must name two motions"),
        ("correlated-noise", ('= "rho"', '= "rho", "B,W" = 0'), "given twice"),
        ("correlated-noise", ('= "rho"', '= "rho * S"'), "cannot depend on S"),
        ("shared-noise", ('{ W = "sigma', '{ B = "sigma'), "'B', which is not declared.*lists W"),
        ("shared-noise", ('brownian = ["W"]', ""), "'W', which is not declared"),
        ("stratonovich", ("calculus", 'brownian = ["W"]\ncalculus'), "no noise uses one"),
        ("stratonovich", ('"stratonovich"', '"strat"'), "'ito' or 'stratonovich'"),
        ("levy-jumps", ("h = -0.5", "h = -1"), r"jumps\[0\] on I is -1, but it must be above −1"),
        ("levy-jumps", ('"h" }', '"h * mark" }, mark = "normal"'), "above −1 for every mark"),
        ("levy-jumps", ("compensated", 'mark = "normal", compensated'), "Give both, or neither"),
        ("levy-jumps", ('"h" }', '"h * mark" }'), "give its law"),
        ("levy-jumps", ("lambda = 0.8", "lambda = -1"), "cannot be negative"),
        ("levy-jumps", ('I = "h"', 'Q = "h"'), "Unknown compartment 'Q'"),
        ("levy-jumps", ('"h" }', '"h * I" }'), "multiplies X already"),
        ("switching", ("0.1], [0.2", "-0.1], [0.2"), r"regimes.rates\[0,1\] is -0.1.*negative"),
        ("switching", ("0.1], [0.2", "0], [0"), "no single stationary law"),
        ("switching", ("[0.5, 0.2]", "[0.5, 0.2, 0.1]"), "3 value.* for 2 regimes"),
        ("switching", ("[0.5, 0.2]", "[0.5, -0.2]"), "S → I is .* in regime 1.*negative"),
        ("switching", ("[regimes]\nrates = [[0, 0.1], [0.2, 0]]", ""), r"Give \[regimes\]"),
        ("switching", ("[regimes]", "[regimes]\ninitial = 2"), "from 0 to 1, not 2"),
        (
            "log-ou",
            ("[initial]", "[regimes]\nrates = [[0, 1], [1, 0]]\n[initial]"),
            "would do nothing",
        ),
        ("log-ou", ("= 0.5,", "= -0.5,"), "beta.log_ou.reversion is -0.5"),
        ("log-ou", ("S = 0.9", "beta = 0.3"), "beta is a parameter. Start its process"),
        ("ou", ("max(beta, 0)", "beta"), r"S → I cannot be negative, but beta.ou.*max\(…, 0\)"),
        (
            "ou",
            ("max(beta, 0)", "beta", "0.5, volatility = 0.4", "0, volatility = 1e-4"),
            "random walk",
        ),
        ("pulse-vaccination", ("p = 0.5", "p = 50"), "is a fraction, at most 1"),
        ("pulse-vaccination", ("T = 2", "T = 0"), "must be above 0"),
        ("pulse-vaccination", ('every = "T"', 'every = "T", times = [1]'), "either `every`"),
        ("pulse-vaccination", ('share = "p"', 'share = "p", amount = 1'), "one of `share`"),
        ("pulse-vaccination", ('every = "T"', 'every = "T * S"'), "cannot depend on S"),
        (
            "pulse-vaccination",
            ("T = 2", "T = {log_ou = {reversion = 1, volatility = 1}}"),
            "cannot depend on",
        ),
        ("pulse-vaccination", ('every = "T"', "times = [2, 1]", "T = 2", ""), "between the times"),
        ("migration", ("0.1], [0.3", "-0.1], [0.3"), "between groups is -0.1"),
        ("migration", ('between = "M"', 'between = "M", noise = 1'), "takes no `noise`"),
        ("migration", ('"S", between = "M"', '"S", between = "beta"'), "must be a matrix"),
        ("migration", ('"S", between = "M"', '"S", rate = 1'), "or `between`"),
        ("log-ou", ("beta * I", "beta * I(t - 3)"), "True delays.*Erlang stages"),
        ("log-ou", ("beta * I", "beta * delay(I, 3)"), "True delays.*Erlang stages"),
        ("log-ou", ("beta * I", "beta * I[t - 3]"), "True delays.*Erlang stages"),
        ("log-ou", (RECOVERY, RECOVERY + ", delay = 3"), r"flows\[1\].delay: True delays"),
    ],
)
def test_bad_input(name, changes, message):
    with pytest.raises(ej.InputError, match=message):
        edited(name, *changes)


def test_built_in_models_refuse_the_same():
    with pytest.raises(ej.InputError, match=r"recovery.ou makes the parameter negative.*log_ou"):
        ej.MultigroupSIR(transmission=1, recovery=ej.OU(0.5, 0.4, 0.25))
    with pytest.raises(ej.InputError, match="death_r defaults to death_s"):
        ej.MultigroupSIR(transmission=1, recovery=1, death_s=ej.LogOU(1, 1))
    with pytest.raises(ej.InputError, match=r"regimes.rates\[1,0\] is -1"):
        ej.load_scenario("switching").set("regimes.rates[1,0]", -1)


def test_a_built_in_model_in_a_scenario_switches_and_is_saved():
    table = "transmission = { by_regime = [1, 2], log_ou = { reversion = 1, volatility = 0.2, initial = 0 } }"
    regimes = "[regimes]\nrates = [[0, 1], [2, 0]]\ninitial = 1\n[initial]"
    old = re.search(
        r"transmission = .*", example_path("tornatore-buccellato-endemic").read_text("utf-8")
    )
    case = edited("tornatore-buccellato-endemic", old[0], table, "[initial]", regimes)
    case = case.set("regimes.rates[0,1]", 3).set("transmission.by_regime[1]", 4)
    written = json.loads(json.dumps(as_document(ModelInstance(case.model, case.initial), None)))
    again = fitted_scenario(Path("fit.json"), {"scenario": written}).model
    assert eqx.tree_equal(again, case.model) and again.regimes.rates[0, 1] == 3
    assert again.transmission.base.values.tolist() == [1, 4] and again.regimes.initial == 1


def test_a_generator_may_be_pasted_in_and_a_quiet_ou_needs_no_bound():
    pasted = edited("switching", "[[0, 0.1], [0.2, 0]]", "[[-0.1, 0.1], [0.2, -0.2]]")
    assert pasted.model.regimes.rates.tolist() == [[0, 0.1], [0.2, 0]]
    quiet = edited("ou", "max(beta, 0)", "beta", "0.4 }", "0.06 }, initial = 0.1")
    assert quiet.model.parameters["beta"].initial == 0.1


@pytest.mark.parametrize(
    ("rates", "message"),
    [([[-1, 2], [1, -2]], "transpose it"), ([[0.9, 0.1], [0.2, 0.8]], "sum to 1")],
)
def test_a_matrix_that_was_meant_otherwise_is_warned_of(rates, message):
    with pytest.warns(ej.EpijaxWarning, match=message):
        ej.Regimes(rates)


def test_numbers_in_tables_are_knobs():
    dated = "times = [2020-01-11, 20]", 'model = "custom"\nstart = 2020-01-01\ntime_unit = "day"'
    case = edited(
        "pulse-vaccination", 'every = "T"', dated[0], 'model = "custom"', dated[1], "T = 2", ""
    )
    assert case.set("pulses[0].times[1]", 15).model.parameters["pulses[0].times"].tolist() == [
        10,
        15,
    ]
    with pytest.raises(ej.InputError, match="between the times"):
        case.set("pulses[0].times[1]", 5)


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        (
            "correlated-noise",
            [
                "dI = [beta * I * S - gamma * I] dt + sigma1 * I * S dW - sigma2 * S * I dB",
                "dW dB = rho dt.",
            ],
        ),
        ("stratonovich", ["sigma * I * S ∘ dW_1", "Stratonovich's sense"]),
        ("nonlinear-noise", ["dt + (sigma1 + sigma2 * I) * I dW_I"]),
        (
            "log-ou",
            ["= 0.27 * exp(X1), where dX1 = - 0.5 * X1 dt + 0.7 dZ1, from its stationary"],
        ),
        ("switching", ["0.5 in regime 0, 0.2 in regime 1", "1 → 0 at the rate 0.2"]),
        ("levy-jumps", ["+ h * I dÑ_1", "Poisson process of rate lambda"]),
        ("pulse-vaccination", ["At time T and then every T, a pulse moves p * S"]),
        ("migration", ["- colsum(M) * S + (M @ S)]", "+ Σ √(M[k, j] * S[j]) dB_3kj"]),
    ],
)
def test_the_equations_that_are_printed(cli, name, lines):
    text, section = cli("equations", name).out, model_section(ej.load_scenario(name))
    assert [line for line in lines if line not in text] == []
    typeset = cli("equations", name, "--latex").out
    assert typeset.isascii() and typeset.count("{") == typeset.count("}")
    assert len(cli("equations", name, "--json").json["remarks"]) == len(section["remarks"]) > 0
    arrows = section["diagram"].arrows
    assert len({arrow.path for arrow in arrows}) == len(section["flows"]) + len(section["pulses"])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("lambda * S / (1 + a_1 * I**2)", r"\frac{\lambda\,S}{1 + a_{1}\,I^{2}}"),
        ("a - (b - c) * -d", r"a - \left(b - c\right)\,\left(-d\right)"),
        ("(C @ I) * S", r"\left(C \cdot I\right)\,S"),
        ("(a + β2)", r"\left(a + \beta_{2}\right)"),
        (
            "x * 2.5e-3 * sqrt(birth_rate[0])",
            r"x \times 2.5 \times 10^{-3}\,\sqrt{{\mathrm{birth}_{\mathrm{rate}}}_{0}}",
        ),
    ],
)
def test_latex(expression, expected):
    assert latex(expression) == expected


def test_a_long_sum_needs_no_deep_recursion():
    assert latex(" + ".join(["a"] * 999)).count("+") == 998

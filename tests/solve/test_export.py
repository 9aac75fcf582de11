"""The code for accelerators: it lowers for CUDA with nothing left to the host, and is right."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.mlir import ir
from jax.interpreters import mlir

import epijax as ej
from epijax.runtime import _memory, _xla
from epijax.runtime._parallel_map import ParallelMap, batch_limit
from epijax.solve.engine import _ensemble
from epijax.solve.engine._layout import tile_size
from tests.accelerators import accelerator
from tests.cases import KEY, system
from tests.inference import linear_gaussian as lg
from tests.net.drawing import float32
from tests.structures import scenario

MODEL, INITIAL = system("seir")
LEVELS, TOTALS = lg.draw(0)
# Custom calls that only mark how arrays are sharded, and those of CUDA's own libraries.
ALLOWED = re.compile(r"Sharding|SPMD\w+|xla\.sdy\.[\w.]+|cu(solver|blas|sparse|da)?_\w+")


def for_cuda(function, *arguments):
    """For a callback, `export` raises."""
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def host_calls(function, *arguments):
    """The calls that a GPU could not make by itself."""
    return calls_in(for_cuda(function, *arguments))


def waits_in(text):
    """The conditions and the loops of unknown length, at each of which the host waits for the card."""
    found = []

    def look(operation):
        if operation.name == "func.func" and operation.attributes["sym_name"].value.startswith(
            "chlo."
        ):
            return ir.WalkResult.SKIP  # how a cumulative sum is spelt out, to its static length
        if operation.name == "stablehlo.while":
            test = list(operation.regions[0].blocks[0].operations)[-1].operands[0].owner
            limit = (
                test.operands[1].owner if getattr(test, "name", "") == "stablehlo.compare" else None
            )
            found.extend(["loop"] * (getattr(limit, "name", "") != "stablehlo.constant"))
        if operation.name in ("stablehlo.case", "stablehlo.if") and len(operation.regions) > 1:
            # The choice of a platform leaves one that only picks a constant, which nothing then needs.
            inner = {
                x.operation.name
                for region in operation.regions
                for x in region.blocks[0].operations
            }
            found.extend(["condition"] * bool(inner - {"stablehlo.return", "stablehlo.constant"}))
        return ir.WalkResult.ADVANCE

    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        module.operation.walk(look, ir.WalkOrder.PRE_ORDER)
    return found


def rough_products(text):
    """The products of float32 matrices that a GPU may take in TF32."""
    products = re.findall(r"stablehlo\.dot_general.*f32>", text)
    return [line for line in products if "[HIGHEST, HIGHEST]" not in line]


def calls_in(text):
    calls = re.findall(r"custom_call @\"?([\w.$]+)", text)
    transfers = re.findall(r"stablehlo\.(infeed|outfeed|send|recv)\b", text)
    return [name for name in calls if not ALLOWED.fullmatch(name)] + transfers


def simulate(model, method="positive", paths=3000):
    options = {"key": KEY, "paths": paths, "dt": 0.05, "method": method, "keep": "summary"}
    return ej.simulate(model, INITIAL, [0, 0.5, 1], **options).mean("I").sum()


def growth_rate(model):
    return ej.growth_rate(model, key=KEY).value


def particle_filter(theta):
    data = {"level": (lg.LEVEL_TIMES, LEVELS), "total": (lg.TOTAL_TIMES, TOTALS)}
    return ej.log_likelihood(
        lg.Tanks(*theta[:4]), data, key=KEY, initial=lg.INITIAL, observe=lg.observations(theta),
        dt=lg.DT, particles=500, replicates=4, method="euler",
    ).value  # fmt: skip


def every_kind(model):
    """Shared, correlated and state-dependent noise, random parameters, jumps, pulses and migration."""
    options = {"key": KEY, "paths": 64, "dt": 0.5, "keep": "summary"}
    return ej.simulate(model, {"S": 1, "I": 1}, [0, 1], **options).mean("I").sum()


EVERY_KIND = scenario(
    "SI",
    "I",
    ['S>I! max(a, 0) * b * I~{W = "0.1 * I"}', "S>S @M"],
    {
        "a": "{ou = {reversion = 1, volatility = 1}}",
        "b": "{by_regime = [1, 2], log_ou = {reversion = 1, volatility = 0.1}}",
        "M": [[0, 1], [2, 0]],
    },
    {},
    """brownian = ["W", "B"]
    correlation = {"W,B" = 0.5}
    calculus = "stratonovich"
    noise = {I = {B = "0.1 * I"}}
    jumps = [{rate = 1, mark = "uniform", sizes = {I = "mark"}}]
    pulses = [{from = "I", to = "S", share = 0.5, times = [0.7]}]
    [regimes]
    rates = [[0, 1], [1, 0]]""",
).model

WORK = {
    "every_kind": (every_kind, EVERY_KIND),
    "every_kind_gradient": (jax.grad(every_kind), EVERY_KIND),
    "positive": (simulate, MODEL),
    "milstein": (lambda model: simulate(model, "milstein"), MODEL),
    "gradient": (jax.grad(simulate), MODEL),
    "growth_rate": (growth_rate, MODEL),
    "filter": (particle_filter, jnp.asarray(lg.TRUTH)),
    "filter_gradient": (jax.grad(particle_filter), jnp.asarray(lg.TRUTH)),
}


@pytest.mark.parametrize("name", WORK)
def test_it_lowers_for_cuda_without_the_host(name):
    function, argument = WORK[name]
    leaves, shape = jax.tree.flatten(argument)
    with accelerator():
        text = for_cuda(lambda x: jax.tree.leaves(function(shape.unflatten(x))), leaves)
    assert calls_in(text) == []
    if name != "growth_rate":  # whose search for an equilibrium, and whose length, depend on values
        assert waits_in(text) == []


def loop_lengths(jaxpr, within=()):
    """For each innermost loop, its length and those of the loops around it; None if unknown."""
    found = set()
    for line in jaxpr.eqns:
        rolled = line.primitive.name == "while" or 0 < line.params.get(
            "unroll", 0
        ) < line.params.get("length", 0)
        here = (*within, line.params.get("length")) if rolled else within
        for inner in jax.extend.core.jaxprs_in_params(line.params):
            found |= loop_lengths(inner, here)
    return found or {within}


def test_a_run_of_unknown_length_waits_once_in_many_blocks():
    def run(dt):
        return ej.simulate(MODEL, INITIAL, [0, 1], key=KEY, paths=64, dt=dt, keep="final")["I"]

    with accelerator():
        assert waits_in(for_cuda(run, 0.01)) == ["loop"]
        assert (None, 16) in loop_lengths(jax.make_jaxpr(run)(0.01).jaxpr)
    assert waits_in(for_cuda(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), 1.0)) == [
        "condition"
    ]


def test_a_direct_run_queues_loops_of_fixed_length_over_unrolled_blocks(monkeypatch):
    calls = []
    monkeypatch.setattr(_ensemble, "_chunk", lambda *given: calls.append(given) or given[1])
    with accelerator(), pytest.warns(ej.EpijaxWarning, match="8 of 8 paths"):  # since none moves
        ej.simulate(MODEL, INITIAL, [0, 1], key=KEY, paths=8, dt=1 / 4096, method="milstein")
        arrays, static = eqx.partition(calls[0], eqx.is_array)
        leaves, shape = jax.tree.flatten(arrays)
        text = for_cuda(
            lambda x: jax.tree.leaves(_ensemble.drive(*eqx.combine(shape.unflatten(x), static))),
            leaves,
        )
    assert [(tile.layout.block, turns) for tile, _, turns in calls] == [(16, 64)] * 4
    assert waits_in(text) == [] and text.count("stablehlo.while") == 2  # both over blocks


class Mixing(ej.AbstractModel):
    contacts: jax.Array
    compartments = property(lambda self: {"S": 6, "I": 6})
    infected = ("I",)

    def flows(self, t, x):
        return [ej.Flow("S", "I", self.contacts @ x["I"], infection=True), ej.Flow("I", "S", 1.0)]

    def compartment_noise(self, t):
        return {"I": jnp.full(6, 0.1)}


@pytest.mark.slow
def test_no_product_of_matrices_is_left_to_tf32():
    def work(contacts):
        model, initial = Mixing(contacts), {"S": 1, "I": 0.1}
        run = ej.simulate(model, initial, [0, 1], key=KEY, paths=8)
        return run["I"], ej.growth_rate(model, initial, key=KEY).value, ej.r0(model, initial)

    with float32(), accelerator():
        contacts = jnp.ones((6, 6))
        assert rough_products(for_cuda(work, contacts)) == []
        assert rough_products(for_cuda(lambda x: x @ x, contacts))


def test_a_result_that_fits_the_host_but_not_the_card_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "host_memory", lambda: 512 * 10**9)
    monkeypatch.setattr(_memory, "device_memory", lambda: 18 * 10**9)
    with accelerator(), pytest.raises(ej.InputError, match=r"51\.\d GB of the GPU's memory"):
        ej.simulate(MODEL, INITIAL, np.arange(800), key=KEY, paths=10**6, dt=0.05)


def test_few_evaluations_are_not_padded_to_many():
    with accelerator():
        assert [batch_limit(n, 64) for n in (1, 2, 3, 8, 9, 32, 33, 400)] == [
            2,
            2,
            8,
            8,
            32,
            32,
            64,
            64,
        ]


def test_the_check_can_fail():
    x = jnp.eye(2)
    with pytest.raises((ValueError, NotImplementedError), match=r"platform|callback"):
        host_calls(lambda x: jax.pure_callback(np.sin, x, x), x)
    on_cpu = jax.export.export(jax.jit(jnp.linalg.cholesky), platforms=["cpu"])(x)
    assert "lapack" in calls_in(on_cpu.mlir_module())[0]


def test_the_accelerator_branches_are_taken():
    job = ParallelMap("test", lambda shared, x: x + shared)

    def choices():
        loops = "scan" in str(jax.make_jaxpr(lambda x: job(1.0, x))(jnp.ones(8)))
        return loops, tile_size(10**5, 8, 1000, False) <= 1024

    assert choices() == (True, True)
    with accelerator():
        assert choices() == (False, False)
    assert choices() == (True, True)


@pytest.mark.slow
def test_the_accelerator_branches_give_the_same(monkeypatch):
    model, initial = system("noisy")

    def work():
        # A new job each time, since its threads do not see the context above.
        job = ParallelMap(
            "test", lambda shared, x: jax.lax.cond(x > 2, jnp.sin, jnp.cos, x + shared)
        )
        run = ej.simulate(model, initial, [0, 0.7], key=KEY, paths=3000, dt=0.1, method="milstein")
        return np.r_[np.ravel(run["I"]), job(1.0, np.arange(5.0), size=3)]

    with ej.use_kernel("xla"):
        expected = work()
    with accelerator():
        np.testing.assert_allclose(work(), expected, rtol=1e-6)
        # That gap is the last digit of the float32 normals, which depends on how XLA fuses them.
        monkeypatch.setattr(_xla, "on_cpu", lambda: True)
        jax.clear_caches()
        np.testing.assert_allclose(work(), expected, rtol=1e-9)

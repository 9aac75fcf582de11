"""The fused kernel against XLA, NumPy and finite differences. The net holds it on random models."""

import re
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy import special, stats

import epijax as ej
from epijax.solve.engine import _choice
from epijax.solve.engine._kernel import Draws
from epijax.solve.fused import _foreign, _lanes
from epijax.solve.fused._ancestors_loop import fused_ancestors
from epijax.solve.fused._graph import Unsupported
from epijax.solve.fused._steps import fused_steps
from epijax.solve.random._normals import NoiseBlock
from epijax.solve.statistics._resampling import systematic
from tests.cases import KEY
from tests.net.drawing import float32

SIR = {"transmission": [[0.9]], "recovery": 0.3, "noise_i": 0.3, "noise_s": 0.1}
START = {"S": 0.9, "I": 0.1, "R": 0.0}
ODD = [0.0, 1e-30, 1e-5, -1e-5, 0.5, -0.999, 1.0, -1.0, 30.0, -30.0, 88.5, 709.5, -800.0, 1e30]


class Applies(eqx.Module):
    """A kernel whose step applies a function to each path's number."""

    function: object = eqx.field(static=True)
    initial: jax.Array

    draws, stepper = Draws((), 0), SimpleNamespace(start=lambda t, y, z: y)

    def start(self, t, h, y):
        return y

    def step(self, t, h, state, dw):
        return self.function(state)


def in_the_kernel(function, x):
    def never(*_):
        raise AssertionError("XLA's steps were used")

    kernel, h = Applies(function, jnp.zeros(1, x.dtype)), jnp.ones((), x.dtype)
    noise = NoiseBlock(
        jnp.zeros((2, 0), jnp.uint32), np.uint32(0), np.uint32(0), len(x), 1, "threefry"
    )
    return jax.jit(lambda x: fused_steps(never, kernel, x[None], h[None], h, noise, np.int32(1)))(
        x
    )[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_are_right_to_a_few_units_in_the_last_place(dtype):
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 10, 500), np.exp(rng.normal(0, 8, 500)), ODD, np.inf, -np.inf, np.nan]
    x = x.astype(dtype)
    for ours, theirs in [
        (jnp.exp, np.exp), (jnp.expm1, np.expm1), (jnp.log, np.log), (jnp.log1p, np.log1p),
        (jnp.tanh, np.tanh), (jax.nn.sigmoid, special.expit), (jnp.sqrt, np.sqrt), (jnp.sin, np.sin),
        (lambda x: jnp.maximum(x, 1), lambda x: np.maximum(x, 1)),
        # What is not finite must stay so, since that is how a path is known to have failed.
        (lambda x: 0 * x, lambda x: 0 * x), (lambda x: x - x, lambda x: x - x),
        (lambda x: x / x, lambda x: x / x),
    ]:  # fmt: skip
        with np.errstate(all="ignore"):
            expected = theirs(x.astype(float)).astype(dtype)
        limits = np.finfo(dtype)
        np.testing.assert_allclose(
            in_the_kernel(ours, x), expected, 4 * limits.eps, 8 * limits.tiny
        )


def test_the_derivative_of_each_function_is_that_of_jax():
    def function(x):
        each = (
            jnp.expm1,
            jnp.log,
            jnp.log1p,
            jnp.tanh,
            jax.nn.sigmoid,
            jnp.sqrt,
            jnp.sin,
            jnp.cos,
            jnp.arctan,
        )
        others = (jax.scipy.special.erf(x), x**x, 1 / x, abs(x - 1), jnp.minimum(x, 2), x % 0.7)
        return sum(f(x) for f in each) + sum(others)

    x = jnp.linspace(0.11, 3, 41)
    found = jax.grad(lambda x: in_the_kernel(function, x).sum())(x)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(function))(x), rtol=1e-12)


def simulate(model=None, paths=100, **options):
    model = model or ej.MultigroupSIR(**SIR)
    return ej.simulate(model, START, [0, 1.03, 4], key=KEY, paths=paths, dt=0.05, **options)


@pytest.mark.parametrize("generator", ["threefry", "fast"])
def test_in_float32_a_path_is_the_same_on_either_kernel_and_among_any_number(generator):
    with float32():
        many, few = (simulate(paths=paths, generator=generator) for paths in (1001, 3))
        with ej.use_kernel("xla"):
            other = simulate(paths=1001, generator=generator)
    assert (many.kernel, few.kernel, other.kernel) == ("fused", "fused", "xla")
    assert many["I"].dtype == np.float32
    np.testing.assert_allclose(many["I"], other["I"], rtol=2e-5)
    np.testing.assert_allclose(many["I"][:3], few["I"], rtol=2e-5)


def test_the_fast_generator_gives_other_paths_of_the_same_law():
    decay = ej.MultigroupSIR(transmission=0, recovery=0.5, noise_i=0.4)
    usual, fast = (simulate(decay, 20_000, generator=name) for name in ("threefry", "fast"))
    logs = [np.log(run["I"][:, -1, 0] / 0.1) for run in (usual, fast)]
    assert stats.kstest(logs[1], stats.norm(-(0.5 + 0.08) * 4, 0.8).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(logs)[0, 1]) < 4 / np.sqrt(20_000)
    with pytest.raises(ej.InputError, match="fast"):
        simulate(generator="fats")


class Sorting(ej.AbstractModel):
    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, x):
        return [ej.Flow("S", "I", jnp.sort(jnp.concatenate([x["I"], x["S"]]))[:1])]

    def compartment_noise(self, t):
        return {"I": jnp.array([0.1])}


def test_what_the_translator_lacks_runs_on_xla_or_is_refused_by_name(monkeypatch):
    assert simulate(Sorting()).kernel == "xla"
    with ej.use_kernel("fused"), pytest.raises(ej.InputError, match="sort"):
        simulate(Sorting())
    monkeypatch.setenv("EPIJAX_KERNEL", "quick")
    with pytest.raises(ej.InputError, match="EPIJAX_KERNEL"):
        simulate()


def test_a_change_in_the_foreign_function_interface_is_noticed(monkeypatch):
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    assert _foreign.minor_version(header) >= 0
    for old, new in [
        ("  void* data;", "  int64_t offset;\n  void* data;"),
        ("  XLA_FFI_Args args;", "  void* spare;\n  XLA_FFI_Args args;"),
        ("#define XLA_FFI_API_MAJOR 0", "#define XLA_FFI_API_MAJOR 1"),
    ]:
        with pytest.raises(Unsupported, match="Upgrade"):
            _foreign.minor_version(header.replace(old, new))
    monkeypatch.setattr(_choice, "why_not_here", lambda: "XLA's interface has changed")
    assert simulate().kernel == "xla"


def infected(rate):
    return simulate(ej.MultigroupSIR(**SIR | {"recovery": rate}), 16)["I"][:, -1].mean()


@pytest.mark.slow
def test_derivatives_of_every_kind_agree_with_differences():
    h, rates = 1e-4, 0.3 + 1e-4 * jnp.array([-1, 0, 1])
    low, middle, high = jax.vmap(infected)(rates).tolist()
    assert middle == pytest.approx(float(infected(0.3)), rel=1e-9)
    assert "epijax_fused" in str(jax.make_jaxpr(jax.grad(infected))(0.3))
    for slope in (jax.grad(infected), jax.jacfwd(infected)):
        assert slope(0.3) == pytest.approx((high - low) / (2 * h), rel=1e-5)
    assert jax.hessian(infected)(0.3) == pytest.approx((high - 2 * middle + low) / h**2, rel=1e-4)


def test_an_exported_program_holds_no_machine_code_of_this_process():
    exported = jax.export.export(jax.jit(infected))(0.3)
    assert "@epijax_" not in exported.mlir_module()
    assert exported.call(0.3) == pytest.approx(float(infected(0.3)), rel=1e-6)


@pytest.mark.parametrize("weights", [np.random.default_rng(0).gamma(0.1, size=1001), np.eye(9)[4]])
def test_resampling_is_systematic(weights):
    found = jax.jit(lambda w: fused_ancestors(systematic, w, jnp.array(0.37)))(weights)
    points = (np.arange(len(weights)) + 1 - 0.37) / len(weights)
    np.testing.assert_array_equal(found, np.searchsorted(weights.cumsum() / weights.sum(), points))


def test_the_loops_compile_for_arm_with_its_vectors(monkeypatch):
    texts, compile_here = [], _foreign._compile
    monkeypatch.setattr(_lanes, "vector_bytes", lambda: 16)
    monkeypatch.setattr(_foreign, "_compile", lambda *a: texts.append(a[0]) or compile_here(*a))

    def narrow(rate):  # its own number of paths, so that nothing compiled before will do
        return simulate(ej.MultigroupSIR(**SIR | {"recovery": rate}), 48)["I"][:16, -1].mean()

    assert jax.grad(narrow)(0.3) == pytest.approx(float(jax.grad(infected)(0.3)), rel=1e-6)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(
        features="+neon"
    )
    assembly = "".join(
        arm.emit_assembly(llvm.parse_assembly(text)) for text in dict.fromkeys(texts)
    )
    assert re.search(r"fmul\s+v\d+\.2d", assembly) and re.search(r"eor\s+v\d+\.16b", assembly)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import epijax as ej
from tests.cases import KEY, SYSTEMS, quiet, system


def objective(model, initial, method="positive", times=(0, 0.35, 1), **options):
    """A function of every parameter and initial value, as one vector, and that vector."""
    point, unravel = ravel_pytree((model, model.state(initial)))

    def loss(point):
        run = ej.simulate(
            *unravel(point), jnp.asarray(times) if options.get("trace") else times,
            key=KEY, paths=3, dt=0.05, method=method, keep=options.get("keep", "paths"),
        )  # fmt: skip
        return sum(
            jnp.sum(jnp.sin(run.mean(name)) + options.get("sd", 1) * run.sd(name))
            for name in run.names
        )

    return loss, point


def differences(loss, point, h=1e-6):
    loss = jax.jit(loss)
    return np.array([(loss(point + e) - loss(point - e)) / (2 * h) for e in h * np.eye(len(point))])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "positive") for name in SYSTEMS), ("seir", "milstein"), ("noisy", "milstein")],
)
def test_every_parameter_matches_finite_differences(name, method):
    loss, point = objective(*system(name), method)
    np.testing.assert_allclose(
        jax.jit(jax.grad(loss))(point), differences(loss, point), rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("name", ["seir", "noisy"])
def test_right_where_a_compartment_and_a_noise_are_exactly_zero(name):
    loss, point = objective(quiet(name)[0], {"S": 1.0}, sd=0)
    forward, h = jax.jit(loss), 1e-7
    gradient = jax.jit(jax.grad(loss))
    for at in (point, objective(system(name)[0], {"S": 1.0})[1]):
        one_sided = [(forward(at + e) - forward(at)) / h for e in h * np.eye(len(at))]
        np.testing.assert_allclose(gradient(at), one_sided, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_forward_mode_summaries_and_traced_times_agree():
    model, initial = system("sir")
    loss, point = objective(model, initial, "euler")
    expected = differences(loss, point)
    traced = objective(model, initial, "euler", trace=True, keep="summary")[0]
    np.testing.assert_allclose(jax.jit(jax.grad(traced))(point), expected, rtol=1e-5, atol=1e-7)
    for function in (loss, traced):
        slope = jax.jit(lambda x, f=function: jax.jvp(f, (x,), (jnp.ones_like(x),))[1])(point)
        assert slope == pytest.approx(expected.sum(), rel=1e-6)


@pytest.mark.slow
def test_memory_grows_as_the_root_of_the_steps_in_reverse_and_not_at_all_forward():
    model, initial = system("seir")

    def memory(transform, steps):
        def loss(model):
            run = ej.simulate(
                model,
                initial,
                [0, 1],
                key=KEY,
                paths=512,
                dt=1 / steps,
                method="euler",
                keep="summary",
            )
            return run.mean("I").sum()

        return jax.jit(transform(loss)).lower(model).compile().memory_analysis().temp_size_in_bytes

    assert memory(lambda f: f, 640_000) < 1.5 * memory(lambda f: f, 6400)
    assert memory(jax.grad, 640_000) < 12 * memory(jax.grad, 6400)


def test_single_numbers_have_right_first_and_second_derivatives():
    """These are copied to each path while they are differentiated."""

    def loss(x):
        model = ej.MultigroupSIR(transmission=x[0], recovery=0.5, noise_i=x[1])
        settings = {"key": KEY, "paths": 3, "dt": 0.1, "method": "milstein"}
        return ej.simulate(model, {"S": 1.0, "I": 0.1}, [0, 1], **settings).mean("I")[-1, 0]

    point, gradient = jnp.array([2.0, 0.3]), jax.jit(jax.grad(loss))
    np.testing.assert_allclose(gradient(point), differences(loss, point), rtol=1e-6)
    second = jax.jit(jax.hessian(loss))(point)
    np.testing.assert_allclose(second, differences(gradient, point), rtol=1e-5, atol=1e-9)

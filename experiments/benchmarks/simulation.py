"""Two-group SEIR in float64: epijax beside Numba, NumPy and stock diffrax, and its gradient."""

from pathlib import Path

import common
import diffrax
import jax
import numpy as np
import peers

import epijax as ej

H, STEPS, PATHS = 0.01, 1000, 16_384
scenario = ej.load_scenario("yang-mao-small-noise")
model, initial = scenario.model, scenario.initial
custom = ej.load_scenario(Path(__file__).with_name("seir.toml")).model


def ours(method, model=model, paths=PATHS):
    run = ej.simulate(
        model,
        initial,
        [0, H * STEPS],
        key=jax.random.key(0),
        paths=paths,
        dt=H,
        method=method,
        keep="final",
    )
    return run["I"][:, 0]


def throughput():
    def peer(make, paths, *more):
        return make(model, initial, H, STEPS, paths, *more)

    contestants = {
        "epijax milstein": lambda: ours("milstein"),
        "epijax positive": lambda: ours("positive"),
        "epijax positive, custom scenario": lambda: ours("positive", custom),
        "Numba, Milstein": peer(peers.numba_milstein, PATHS),
        "NumPy, Milstein": peer(peers.numpy_milstein, PATHS // 2),
        "diffrax Euler, UnsafeBrownianPath": peer(
            peers.stock_diffrax, 4096, diffrax.Euler(), False
        ),
        "diffrax ItoMilstein, VirtualBrownianTree": peer(
            peers.stock_diffrax, 64, diffrax.ItoMilstein(), True
        ),
    }
    best, compiling = common.race(contestants)
    results = {name: np.asarray(work())[:, 0] for name, work in contestants.items()}
    reference = results["epijax milstein"]
    for name, values in results.items():
        error = np.hypot(*(x.std() / np.sqrt(len(x)) for x in (values, reference)))
        assert abs(values.mean() - reference.mean()) < 5 * error, f"{name} solves another problem"
    speed = {name: len(results[name]) * STEPS / best[name] / 1e6 for name in contestants}
    common.table(
        ["Solver", "Million path-steps/s", "epijax milstein is faster by", "Compiling (s)"],
        [
            [n, f"{s:.3g}", f"{speed['epijax milstein'] / s:.2f}×", f"{compiling[n]:.1f}"]
            for n, s in speed.items()
        ],
    )


def gradients():
    rows = []
    for method in ("milstein", "positive"):

        def loss(model, method=method):
            return ours(method, model, PATHS // 2).mean()

        forward, reverse = jax.jit(loss), jax.jit(jax.grad(loss))
        best, compiling = common.race(
            {"value": lambda f=forward: f(model), "gradient": lambda f=reverse: f(model)}, 15
        )
        ratio = best["gradient"] / best["value"]
        rows.append(
            [
                method,
                f"{best['value']:.3f}",
                f"{best['gradient']:.3f}",
                f"{ratio:.1f}×",
                f"{compiling['gradient']:.1f}",
            ]
        )
    common.table(["Under jit", "Value (s)", "Gradient (s)", "Ratio", "Compiling (s)"], rows)


if __name__ == "__main__":
    common.describe_machine()
    throughput()
    gradients()

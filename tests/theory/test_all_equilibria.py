import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import epijax as ej


def test_a_backward_bifurcation():
    """With S = 1 − I, an endemic state has β (1 − I) = 0.2 + 0.6/(1 + 15 I)."""
    model = ej.load_scenario("backward-bifurcation").model

    def beta(infected):
        return (0.2 + 0.6 / (1 + 15 * infected)) / (1 - infected)

    fold = optimize.minimize_scalar(beta, bounds=(0, 0.9), options={"xatol": 1e-10})
    roots = [
        optimize.brentq(lambda x: beta(x) - 0.6, *ends) for ends in [(0, fold.x), (fold.x, 0.99)]
    ]
    found = ej.all_equilibria(model)
    assert [x.state["I"][0] for x in found] == pytest.approx([0, *roots], abs=1e-9)
    assert [x.stable for x in found] == [True, False, True]
    diagram = ej.bifurcation(model, "beta", (0.1, 1))
    assert diagram.backward and [point.kind for point in diagram.points] == [
        "fold",
        "transcritical",
    ]
    assert [point.value for point in diagram.points] == pytest.approx([fold.fun, 0.8], abs=1e-7)
    free, endemic = diagram.branches
    assert endemic.values == pytest.approx(beta(endemic.infected)) and not free.infected.any()
    clear = np.abs(endemic.infected - fold.x) > 1e-6
    assert np.array_equal(endemic.stable[clear], endemic.infected[clear] > fold.x)
    assert (
        len(diagram.to_pandas()) == len(free.values) + len(endemic.values) and diagram.plot().axes
    )


@pytest.mark.slow
def test_the_commands(cli, shared):
    found = cli("analyze", shared / "faults/models/bistable.toml", "--json").json["equilibria"]
    assert [x["state"]["I"][0] for x in found] == pytest.approx([0, 0.00880, 0.7579], abs=5e-5)
    assert [x["stable"] for x in found] == [True, False, True]
    forward = cli("bifurcation", "sis", "--vary", "beta", "--between", 0.1, 0.6, "--json").json
    (point,) = forward["points"]
    assert not forward["backward"] and point["value"] == pytest.approx(0.2)
    assert (
        "cannot be negative"
        in cli("bifurcation", "lin-jiang", "--vary", "recovery", "--between", -1, 1, code=2).err
    )


class Strains(ej.AbstractModel):
    """Two strains compete for hosts, which grow logistically by a single flow that changes sign."""

    beta: jnp.ndarray
    compartments, infected = ("S", "A", "B"), ("A", "B")

    def flows(self, t, x):
        return [
            ej.Flow(None, "S", inflow=x["S"] * (1 - x["S"])),
            *(
                ej.Flow("S", n, rate=self.beta[k] * x[n], infection=True)
                for k, n in enumerate("AB")
            ),
            *(ej.Flow(n, None, rate=1.0) for n in "AB"),
        ]

    def compartment_noise(self, t):
        return {}


@pytest.mark.slow
def test_equilibria_without_a_strain_or_without_hosts():
    found = ej.all_equilibria(Strains(jnp.array([2.0, 5.0])))
    states = np.array([[x.state[name][0] for name in "SAB"] for x in found])
    assert states == pytest.approx(np.array([[0, 0, 0], [1, 0, 0], [0.2, 0, 0.16], [0.5, 0.25, 0]]))
    assert [x.stable for x in found] == [False, False, True, False]


class Saturating(ej.AbstractModel):
    """Rosenzweig and MacArthur's, which has a Hopf bifurcation at the capacity 3."""

    capacity: jnp.ndarray
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, x):
        return [
            ej.Flow(None, "S", inflow=x["S"]),
            ej.Flow("S", None, rate=x["S"] / self.capacity),
            ej.Flow("S", "I", rate=x["I"] / (1 + x["S"]), infection=True),
            ej.Flow("I", None, rate=0.5),
        ]

    def compartment_noise(self, t):
        return {}


@pytest.mark.slow
def test_a_hopf_bifurcation():
    found = ej.bifurcation(Saturating(jnp.asarray(2.0)), "capacity", (0.5, 4))
    assert [point.kind for point in found.points] == [
        "transcritical",
        "hopf",
    ] and not found.backward
    assert [point.value for point in found.points] == pytest.approx([1, 3], abs=1e-6)

"""A family of flow models, as epijax is told them. `equations.py` states the same in NumPy.

A `Shape` holds what is compiled: the compartments, the kinds of noise and how time enters. A `Case`
adds numbers, many of which switch a feature off by being 0. So one compiled shape serves open,
closed, balanced and growing populations alike, and nothing can tell them apart but the dynamics.

    S ──▶ E ──▶ I ──▶ R ──▶ S      S ⇄ V, and V is infected at `leak` times the rate
    I sheds into a reservoir B, which infects. Births are `recruitment + fertility @ N`, and a share
    `vertical` of those to the infectious are infected. Migration is written as a death and a birth,
    or as flows between groups.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import epijax as ej

COMPARTMENT_NOISE = {"infected": "EI", "uninfected": "SV"}
# Noise on vaccination vanishes at both ends of its flow; the others need not at their targets.
FLOW_NOISE = ("transmission", "progression", "recovery", "vaccination")
NOISES = (*COMPARTMENT_NOISE, *FLOW_NOISE, "demographic")
# `pulse` is seasonal too, and adds a narrow pulse of vaccination written in t. `campaign` has one
# narrow spike of vaccination as a covariate, and steps in transmission. `exact pulses` vaccinate a
# share once in each period.
TIMINGS = ("constant", "seasonal", "pulse", "campaign", "exact pulses")
# How the noises above are driven and read. With `shared`, W is single and B is by group.
READINGS = ("shared", "correlated", "stratonovich", "nonlinear")
MOTIONS = {"infected": "W", "transmission": "W", "vaccination": "W"}  # and B for the others
# Transmission is log-OU. Recovery has a factor that is OU. Both switch. I jumps, and S with its noise.
ENVIRONMENTS = ("log_ou", "ou", "switching", "jumps")
EXTRAS = (*READINGS, *ENVIRONMENTS, "between")

RATES = (
    *("transmission", "environment", "progression", "recovery", "waning", "vaccination", "lapse"),
    *("shedding", "decay", "death", "virulence", "fertility", "recruitment", "migration"),
    *("reversion", "to_second", "to_first", "jump_rate"),
)
TIMES = ("begin", "peak", "centre", "width", "first")
HEADS = ("size", "recruitment")


class Shape(NamedTuple):
    groups: int = 1
    compartments: str = "SEIRV"  # S, I and R, and any of E, V and B
    noise: tuple[str, ...] = ()
    timing: str = "constant"
    split: bool = False  # whether infection and recovery are each written as two flows
    extras: tuple[str, ...] = ()

    @property
    def infected(self):
        return tuple(name for name in self.compartments if name in "EIB")

    @property
    def people(self):
        return tuple(name for name in self.compartments if name != "B")

    @property
    def periodic(self):
        return self.timing in ("seasonal", "pulse", "exact pulses")

    @property
    def named(self):
        return not {"shared", "correlated"}.isdisjoint(self.extras)

    @property
    def random(self):
        return bool(self.noise or set(self.extras) & set(ENVIRONMENTS))

    def __str__(self):
        return "-".join(
            [f"{self.compartments}{self.groups}", self.timing, *self.noise, *self.extras]
        )


@dataclasses.dataclass(frozen=True)
class Case:
    shape: Shape
    population: str
    parameters: dict[str, np.ndarray]
    initial: dict[str, np.ndarray]
    period: float = 10.0

    def __repr__(self):
        """Code that makes the case again."""
        numbers = [
            {name: x.tolist() for name, x in part.items()}
            for part in (self.parameters, self.initial)
        ]
        return (
            f"Case({self.shape!r}, {self.population!r}, {numbers[0]}, {numbers[1]}, {self.period})"
        )

    def _repr_pretty_(self, printer, cycle):  # for Hypothesis
        printer.text(repr(self))

    def __post_init__(self):
        for part in ("parameters", "initial"):
            arrays = {name: np.asarray(x, float) for name, x in getattr(self, part).items()}
            object.__setattr__(self, part, arrays)

    @property
    def model(self):
        """In the precision that JAX is set to."""
        p = {name: jnp.asarray(x) for name, x in self.parameters.items()}
        if self.shape.timing in ("seasonal", "pulse"):
            p["transmission"] = ej.Seasonal(
                p["amplitude"], self.period, p["peak"], p["transmission"]
            )
        if self.shape.timing == "campaign":
            begin, peak, centre, width = (float(self.parameters[name]) for name in TIMES[:4])
            factors = [1, 1 - float(p["amplitude"])]
            p["transmission"] = ej.Steps([peak], factors, p["transmission"])
            knots = [
                begin - self.period,
                centre - width,
                centre,
                centre + width,
                begin + 99 * self.period,
            ]
            p["campaign"] = ej.Covariate(knots, [0, 0, float(p["dose"]) / width, 0, 0])
        p |= {"every": jnp.asarray(self.period)} if self.shape.timing == "exact pulses" else {}
        return Model(
            self._with_processes(p),
            self.shape,
            self.period if self.shape.timing == "pulse" else None,
        )

    def _with_processes(self, p):
        extras = self.shape.extras
        if "log_ou" in extras:
            p["transmission"] = ej.LogOU(p["reversion"], p["noise_log"], p["transmission"])
        if "ou" in extras:
            p["factor"] = ej.OU(p["reversion"], p["noise_factor"])
        if "switching" in extras:
            p["transmission"] = ej.ByRegime([1, p["second"]], p["transmission"])
            p["recovery"] = ej.ByRegime([p["second"], 1], p["recovery"])
            p["regimes"] = ej.Regimes([[0, p["to_second"]], [p["to_first"], 0]])
        return p

    def times(self, periods=2):
        return self.parameters["begin"] + self.period * np.linspace(0, periods, 5)

    def with_parameters(self, **changes):
        return dataclasses.replace(self, parameters=self.parameters | changes)

    def with_shape(self, **changes):
        return dataclasses.replace(self, shape=self.shape._replace(**changes))

    def shifted(self, delay):
        """Everything happens `delay` later."""
        p = self.parameters
        return self.with_parameters(**{name: p[name] + delay for name in TIMES if name != "width"})

    def rescaled(self, time=1.0, heads=1.0):
        """The new unit of time is `time` old ones, and each individual counts as `heads`."""

        def factor(name):
            power = (name in RATES) - (name in TIMES) + name.startswith("noise") / 2
            return time**power * heads ** (name in HEADS)

        parameters = {name: x * factor(name) for name, x in self.parameters.items()}
        initial = {name: x * heads for name, x in self.initial.items()}
        return Case(self.shape, self.population, parameters, initial, self.period / time)

    def reordered(self, order):
        parameters, initial = (
            {name: x[np.ix_(*[order] * x.ndim)] if x.ndim else x for name, x in part.items()}
            for part in (self.parameters, self.initial)
        )
        return dataclasses.replace(self, parameters=parameters, initial=initial)


class Model(ej.AbstractModel):
    p: dict
    shape: Shape = eqx.field(static=True)
    period: float | None = eqx.field(static=True)

    @property
    def compartments(self):
        return dict.fromkeys(self.shape.compartments, self.shape.groups)

    @property
    def infected(self):
        return self.shape.infected

    @property
    def demographic_noise(self):
        return "demographic" in self.shape.noise

    @property
    def brownian(self):
        return {"W": 1, "B": 1 if "correlated" in self.shape.extras else self.shape.groups}

    @property
    def calculus(self):
        return "stratonovich" if "stratonovich" in self.shape.extras else "ito"

    def correlation(self, t):
        return {("W", "B"): self.p["rho"]} if "correlated" in self.shape.extras else {}

    def _driven(self, kind, noise):
        return {MOTIONS.get(kind, "B"): noise} if self.shape.named else noise

    def compartment_noise(self, t):
        def intensity(name):
            sigma = self.p[f"noise_{name}"]
            if name != "I" or "nonlinear" not in self.shape.extras:
                return sigma
            return lambda x: sigma * (x["S"] + 2 * x["I"]) / sum(x[n] for n in self.shape.people)

        kinds = [kind for kind in COMPARTMENT_NOISE if kind in self.shape.noise]
        return {
            name: self._driven(kind, intensity(name))
            for kind in kinds
            for name in COMPARTMENT_NOISE[kind]
            if name in self.shape.compartments
        }

    def levy_jumps(self, t):
        if "jumps" not in self.shape.extras:
            return []
        sizes = {"I": lambda mark: self.p["jump"] * mark}
        sizes |= {"S": self.p["jump"] / 4} if "uninfected" in self.shape.noise else {}
        return [ej.Jump(self.p["jump_rate"], sizes, compensated=True, mark="uniform")]

    def exact_pulses(self, t, x):
        if self.shape.timing != "exact pulses":
            return []
        return [ej.Pulse("S", "V", self.p["share"], every=self.p["every"], first=self.p["first"])]

    def flows(self, t, x):
        p, alive = self.p, sum(x[name] for name in self.shape.people)
        first = "E" if "E" in x else "I"
        # Mass action, or standard incidence by the size of the group infected or of the infecting.
        per = p["mass_action"] / p["size"] + p["by_recipient"] / alive
        force = per * (p["transmission"] @ x["I"])
        force += p["by_source"] * (p["transmission"] @ (x["I"] / alive))
        if "B" in x:
            force += p["environment"] * x["B"] * (per + p["by_source"] / alive)
        noise = self._noise("transmission", x["I"] * (per + p["by_source"] / alive))
        flows = [
            *self._parts(x, "S", first, force, noise, infection=True),
            *self._parts(
                x,
                "I",
                "R",
                p["recovery"] * jnp.maximum(p.get("factor", 1), 0),
                self._noise("recovery"),
            ),
            ej.Flow("R", "S", p["waning"]),
            *self._demography(x, alive, first),
        ]
        if "E" in x:
            flows.append(ej.Flow("E", "I", p["progression"], noise=self._noise("progression")))
        if "V" in x:
            noise = self._noise("vaccination", x["V"] / alive)
            flows.append(ej.Flow("S", "V", p["vaccination"] + self._extra_doses(t), noise=noise))
            flows.append(ej.Flow("V", "S", p["lapse"]))
            flows.append(ej.Flow("V", first, p["leak"] * force, infection=True))
        if "B" in x:
            flows.append(ej.Flow(None, "B", inflow=p["shedding"] * x["I"]))
            flows.append(ej.Flow("B", None, p["decay"]))
        return flows

    def _noise(self, kind, factor=1.0):
        return (
            self._driven(kind, self.p[f"noise_{kind}"] * factor)
            if kind in self.shape.noise
            else None
        )

    def _parts(self, x, source, target, rate, noise, **marks):
        """One flow, or two with the same law: the second is an `inflow`, and not per head."""
        if not self.shape.split:
            return [ej.Flow(source, target, rate, noise=noise, **marks)]
        rest = 1 - self.p["share"]
        power = 1 if self.shape.named else 1 / 2  # amplitudes add, or variances do
        one = jax.tree.map(lambda g: g * (1 - rest) ** power, noise)
        other = jax.tree.map(lambda g: g * rest**power * x[source], noise)
        return [
            ej.Flow(source, target, (1 - rest) * rate, noise=one, **marks),
            ej.Flow(source, target, inflow=rest * rate * x[source], noise=other, **marks),
        ]

    def _extra_doses(self, t):
        p = self.p
        if self.shape.timing != "pulse":
            return p.get("campaign", 0.0)
        gap = jnp.sin(math.pi * (t - p["centre"]) / self.period) * self.period / math.pi
        return p["dose"] * jnp.exp(-((gap / p["width"]) ** 2)) / (p["width"] * math.sqrt(math.pi))

    def _demography(self, x, alive, first):
        p = self.p
        born_infected = p["vertical"] * (p["fertility"] @ x["I"])
        born_well = p["recruitment"] + p["fertility"] @ (alive - p["vertical"] * x["I"])
        flows = [
            ej.Flow(None, "S", inflow=born_well),
            ej.Flow(None, first, inflow=born_infected, infection=True),
        ]
        for name in self.shape.people:
            death = p["death"] + (p["virulence"] if name == "I" else 0)
            if "between" in self.shape.extras:
                flows += [ej.Flow(name, None, death), ej.Flow(name, name, between=p["migration"])]
                continue
            flows.append(ej.Flow(name, None, death + p["migration"].sum(0)))
            if self.shape.groups > 1:
                flows.append(ej.Flow(None, name, inflow=p["migration"] @ x[name]))
        return flows

"""Synthetic models whose rates change in time."""

import equinox as eqx
import jax.numpy as jnp

from epijax.io._custom import build_custom

PULSE = "-log(1-p)/(w*sqrt(2*pi))*exp(-(sin(pi*(t-t0)/T)*T/pi)**2/(2*w**2))"


def custom(flows, values, initial, infected=("I",), **structure):
    """`flows` are (source, target, rate), with a target that ends in ! for an infection."""
    written = [
        {"from": source, "to": target and target.rstrip("!"), "infection": "!" in (target or "")}
        | {"rate" if source else "inflow": rate}
        for source, target, rate in flows
    ]
    structure |= {
        "compartments": list(initial),
        "infected": list(infected),
        "flows": [{k: v for k, v in flow.items() if v is not None} for flow in written],
    }
    return build_custom(structure, values, initial, None, False)


def pulse_vaccination(**values):
    flows = [(None, "S", "mu"), ("S", "I!", "beta*I"), ("S", "R", PULSE), ("I", "R", "gamma")]
    usual = {"mu": 0.1, "beta": 3.0, "gamma": 1.0, "p": 0.5, "T": 2, "t0": 0.7, "w": 0.002}
    deaths = [(name, None, "mu") for name in "SIR"]
    return custom(flows + deaths, usual | values, {"S": 0.3, "I": 0, "R": 0.7}, period=2)


def turned(model, **values):
    changed = model.parameters | {name: jnp.asarray(x) for name, x in values.items()}
    return eqx.tree_at(lambda m: m.parameters, model, changed)

"""Simulates the synthetic series that comes with an example, and prints it as CSV."""

import argparse

import jax
import numpy as np

import epijax as ej

# The truth, and the times of the rows.
SERIES = {
    "outbreak": (
        {"transmission": 5e-6, "noise_i": 0.25, "observe.cases.reporting": 0.4},
        np.arange(46),
    ),
    "surveillance": ({"R.log_ou.reversion": 0.03, "observe.cases.size": 200}, 7 * np.arange(53)),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("example", choices=SERIES)
name = parser.parse_args().example
jax.config.update("jax_enable_x64", True)
scenario, (truth, days) = ej.load_scenario(name), SERIES[name]
for knob, value in truth.items():
    scenario = scenario.set(knob, value)
(observe,) = scenario.observe
run = ej.simulate(
    scenario.model, scenario.initial, days, key=jax.random.key(1), dt=0.01, track=observe.of
)
reporting, size = (float(observe.parameters[name]) for name in ("reporting", "size"))
mean = reporting * np.diff(run[observe.of][0, :, 0])
cases = np.random.default_rng(1).negative_binomial(size, size / (size + mean))
print("date,cases")
for date, count in zip(np.datetime64(scenario.start) + days[1:], cases, strict=True):
    print(f"{date},{count}")

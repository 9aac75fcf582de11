"""Simulates the synthetic series that comes with the example `outbreak`, and prints it as CSV."""

import jax
import numpy as np

import epijax as ej

TRUTH = {"transmission": 5e-6, "noise_i": 0.25}
REPORTING, SIZE, DAYS = 0.4, 100, 45

jax.config.update("jax_enable_x64", True)
scenario = ej.load_scenario("outbreak")
for knob, value in TRUTH.items():
    scenario = scenario.set(knob, value)
days = np.arange(DAYS + 1)
run = ej.simulate(
    scenario.model, scenario.initial, days, key=jax.random.key(1), dt=0.01, track="infection"
)
mean = REPORTING * np.diff(run["infection"][0, :, 0])
cases = np.random.default_rng(1).negative_binomial(SIZE, SIZE / (SIZE + mean))
print("date,cases")
for date, count in zip(np.datetime64(scenario.start) + days[1:], cases, strict=True):
    print(f"{date},{count}")

"""Stochastic epidemic models on JAX. The names in `__all__` are the whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from epijax._errors import EpijaxWarning, InputError
    from epijax.inference._fit import fit
    from epijax.inference._fitted import Fit
    from epijax.inference._forecast import Forecast, forecast
    from epijax.inference._likelihood import Likelihood, log_likelihood
    from epijax.inference._stored import load_fit
    from epijax.io._scenario import Scenario, load_scenario
    from epijax.io._series import Series, read_series
    from epijax.models._differential_infectivity import DifferentialInfectivity
    from epijax.models._flows import Flow, Noise
    from epijax.models._model import AbstractModel
    from epijax.models._multigroup_seir import MultigroupSEIR
    from epijax.models._multigroup_sir import MultigroupSIR
    from epijax.models._noisy_transmission_sir import NoisyTransmissionSIR
    from epijax.models._observe import Observe
    from epijax.models._schedules import Covariate, Seasonal, Spline, Steps
    from epijax.solve._milstein import Milstein
    from epijax.solve._outcomes import Outcomes, outcomes
    from epijax.solve._positive import Positive
    from epijax.solve._sharing import checkpoint
    from epijax.solve._simulate import simulate
    from epijax.solve._simulation import Simulation
    from epijax.solve._sweep import Sweep, sweep
    from epijax.theory._equilibria import Equilibria, equilibria
    from epijax.theory._r0 import r0
    from epijax.theory._theorem import Theorem
    from epijax.theory._theorems import theorems
    from epijax.thresholds._boundary import Boundary, boundary
    from epijax.thresholds._control import Control, cheapest_control
    from epijax.thresholds._growth_rate import GrowthRate, growth_rate
    from epijax.thresholds._sensitivity import sensitivity
    from epijax.thresholds._threshold import Threshold, threshold

# Loaded on first use, so that `epijax --help` need not wait for JAX.
_HOMES = {
    "AbstractModel": "models._model",
    "Boundary": "thresholds._boundary",
    "Control": "thresholds._control",
    "Covariate": "models._schedules",
    "DifferentialInfectivity": "models._differential_infectivity",
    "EpijaxWarning": "_errors",
    "Equilibria": "theory._equilibria",
    "Fit": "inference._fitted",
    "Flow": "models._flows",
    "Forecast": "inference._forecast",
    "GrowthRate": "thresholds._growth_rate",
    "InputError": "_errors",
    "Likelihood": "inference._likelihood",
    "Milstein": "solve._milstein",
    "MultigroupSEIR": "models._multigroup_seir",
    "MultigroupSIR": "models._multigroup_sir",
    "Noise": "models._flows",
    "NoisyTransmissionSIR": "models._noisy_transmission_sir",
    "Observe": "models._observe",
    "Outcomes": "solve._outcomes",
    "Positive": "solve._positive",
    "Scenario": "io._scenario",
    "Seasonal": "models._schedules",
    "Series": "io._series",
    "Simulation": "solve._simulation",
    "Spline": "models._schedules",
    "Steps": "models._schedules",
    "Sweep": "solve._sweep",
    "Theorem": "theory._theorem",
    "Threshold": "thresholds._threshold",
    "boundary": "thresholds._boundary",
    "cheapest_control": "thresholds._control",
    "checkpoint": "solve._sharing",
    "equilibria": "theory._equilibria",
    "fit": "inference._fit",
    "forecast": "inference._forecast",
    "growth_rate": "thresholds._growth_rate",
    "load_fit": "inference._stored",
    "load_scenario": "io._scenario",
    "log_likelihood": "inference._likelihood",
    "outcomes": "solve._outcomes",
    "r0": "theory._r0",
    "read_series": "io._series",
    "sensitivity": "thresholds._sensitivity",
    "simulate": "solve._simulate",
    "sweep": "solve._sweep",
    "theorems": "theory._theorems",
    "threshold": "thresholds._threshold",
}

__all__ = [
    "AbstractModel",
    "Boundary",
    "Control",
    "Covariate",
    "DifferentialInfectivity",
    "EpijaxWarning",
    "Equilibria",
    "Fit",
    "Flow",
    "Forecast",
    "GrowthRate",
    "InputError",
    "Likelihood",
    "Milstein",
    "MultigroupSEIR",
    "MultigroupSIR",
    "Noise",
    "NoisyTransmissionSIR",
    "Observe",
    "Outcomes",
    "Positive",
    "Scenario",
    "Seasonal",
    "Series",
    "Simulation",
    "Spline",
    "Steps",
    "Sweep",
    "Theorem",
    "Threshold",
    "boundary",
    "cheapest_control",
    "checkpoint",
    "equilibria",
    "fit",
    "forecast",
    "growth_rate",
    "load_fit",
    "load_scenario",
    "log_likelihood",
    "outcomes",
    "r0",
    "read_series",
    "sensitivity",
    "simulate",
    "sweep",
    "theorems",
    "threshold",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epijax' has no attribute {name!r}")
    value = getattr(importlib.import_module(f"epijax.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

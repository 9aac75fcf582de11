"""The kinds of noise. Their order numbers the Brownian motions, so a new kind goes last."""

from epijax.models.noise._base import AbstractEffect
from epijax.models.noise._compartment import CompartmentNoise, StateDependentNoise
from epijax.models.noise._demographic import DemographicNoise, DemographicNoiseBetween
from epijax.models.noise._flow import FlowNoise

KINDS: list[type[AbstractEffect]] = [
    CompartmentNoise,
    FlowNoise,
    DemographicNoise,
    StateDependentNoise,
    DemographicNoiseBetween,
]

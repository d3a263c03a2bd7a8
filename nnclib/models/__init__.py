"""Applications: data in, a ``Problem`` out, named results back.

Hydrothermal scheduling has its own package, ``nnclib.models.hydrothermal``.
"""

from nnclib.models._emissions import EmissionsCap
from nnclib.models._power_case import PowerCase
from nnclib.models._power_flow import DCOptimalPowerFlow, PowerFlowSolution
from nnclib.models._traffic import TrafficEquilibrium, TrafficSolution
from nnclib.models._traffic_case import TrafficCase

__all__ = [
    "DCOptimalPowerFlow",
    "EmissionsCap",
    "PowerCase",
    "PowerFlowSolution",
    "TrafficCase",
    "TrafficEquilibrium",
    "TrafficSolution",
]

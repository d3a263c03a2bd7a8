"""Networks, and the blocks that exploit their structure."""

from nnclib.network._basic_solution import BasicSolution
from nnclib.network._degeneracy import DegeneracyGuard
from nnclib.network._graph import OUTSIDE, Network
from nnclib.network._network_simplex import FlowStatus, NetworkSimplex
from nnclib.network._null_space import NullSpace
from nnclib.network._partitioned import PartitionedBasis
from nnclib.network._phase_one import PhaseOne, find_feasible_point
from nnclib.network._simplex_steps import SimplexSteps, Tally
from nnclib.network._tree import SpanningTree

__all__ = [
    "OUTSIDE",
    "BasicSolution",
    "DegeneracyGuard",
    "FlowStatus",
    "Network",
    "NetworkSimplex",
    "NullSpace",
    "PartitionedBasis",
    "PhaseOne",
    "SimplexSteps",
    "SpanningTree",
    "Tally",
    "find_feasible_point",
]

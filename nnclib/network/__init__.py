"""Networks, and the blocks that exploit their structure."""

from nnclib.network._graph import OUTSIDE, Network
from nnclib.network._null_space import NullSpace
from nnclib.network._partitioned import PartitionedBasis
from nnclib.network._tree import SpanningTree

__all__ = ["OUTSIDE", "Network", "NullSpace", "PartitionedBasis", "SpanningTree"]

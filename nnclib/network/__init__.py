"""Networks, and the blocks that exploit their structure."""

from nnclib.network._graph import OUTSIDE, Network

__all__ = ["OUTSIDE", "Network"]

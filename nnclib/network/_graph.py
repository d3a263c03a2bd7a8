"""The network: arcs, supplies and bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from nnclib._checks import as_floats, as_indices, require_ordered

OUTSIDE = -1
"""The node that has no balance equation. Flow may enter and leave the network there."""
_PARTS = "tail", "head", "supply", "lower", "upper", "node_names", "arc_names"


class Network:
    """Arcs and nodes, with ``outflow - inflow = supply`` at each node and bounds on each arc.

    Nodes are ``0 .. len(supply) - 1``. Node ``-1`` (``OUTSIDE``) has no balance equation, so
    an arc from -1 to -1 is a plain variable. Bounds may be scalars, and infinite. The inputs
    are checked and copied in O(arcs). Names appear in messages; any sequence will do.

    >>> network = Network(tail=[0, 0], head=[1, 1], supply=[3, -3], upper=2)
    >>> network.incidence().toarray()
    array([[ 1.,  1.],
           [-1., -1.]])
    """

    def __init__(
        self,
        tail: ArrayLike,
        head: ArrayLike,
        supply: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        node_names: Sequence[object] | None = None,
        arc_names: Sequence[object] | None = None,
    ) -> None:
        self.supply = as_floats("supply", supply)
        self.tail = as_indices("tail", tail, OUTSIDE, self.n_nodes)
        self.head = as_indices("head", head, OUTSIDE, self.n_nodes, self.n_arcs)
        self.lower = as_floats("lower", lower, self.n_arcs, infinite=True)
        self.upper = as_floats("upper", upper, self.n_arcs, infinite=True)
        for kind, names, size in (
            ("node", node_names, self.n_nodes),
            ("arc", arc_names, self.n_arcs),
        ):
            if names is not None and len(names) != size:
                raise ValueError(f"{kind}_names has {len(names)} names for {size} {kind}s")
        self.node_names, self.arc_names = node_names, arc_names
        require_ordered(self.lower, self.upper, self.arc_name)
        for array in self.supply, self.tail, self.head, self.lower, self.upper:
            array.flags.writeable = False

    @property
    def n_nodes(self) -> int:
        """The number of nodes, not counting the outside."""
        return len(self.supply)

    @property
    def n_arcs(self) -> int:
        """The number of arcs."""
        return len(self.tail)

    def node_name(self, node: int) -> str:
        """The name of a node, or ``node 3`` where none was given."""
        return f"node {node}" if self.node_names is None else str(self.node_names[node])

    def arc_name(self, arc: int) -> str:
        """The name of an arc, or ``arc 3`` where none was given."""
        return f"arc {arc}" if self.arc_names is None else str(self.arc_names[arc])

    def incidence(self) -> sp.csr_array:
        """The nodes-by-arcs matrix A: +1 at each arc's tail and -1 at its head."""
        ends = np.concatenate([self.tail, self.head])
        arcs = np.tile(np.arange(self.n_arcs), 2)
        signs = np.repeat([1.0, -1.0], self.n_arcs)
        keep = (ends != OUTSIDE) & np.tile(self.tail != self.head, 2)
        return sp.csr_array((signs[keep], (ends[keep], arcs[keep])), (self.n_nodes, self.n_arcs))

    def __setattr__(self, name: str, value: object) -> None:
        self._refuse_change(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse_change(name)
        super().__delattr__(name)

    def _refuse_change(self, name: str) -> None:
        if name in vars(self):
            raise AttributeError(f"a Network cannot change: build a new one with the new {name}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Build a copy or an unpickled network anew, as its arrays arrive writable or shared."""
        Network.__init__(self, *(state[name] for name in _PARTS))
        vars(self).update({name: state[name] for name in state if name not in _PARTS})

    def __repr__(self) -> str:
        return f"Network({self.n_nodes} nodes, {self.n_arcs} arcs)"


def require_network(network: object) -> None:
    """Kernels trust a ``Network``'s checks, so nothing else may stand in for one."""
    if not isinstance(network, Network):
        raise TypeError(f"network must be a Network, not {type(network).__name__}")

"""The user's functions, seen in the solver's units."""

import copy

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import SparseRows
from nnclib.network import Network
from nnclib.solvers._evaluation.callbacks import Domain
from nnclib.solvers._evaluation.coefficients import coefficients
from nnclib.solvers._evaluation.functions import Functions, Point, lazy
from nnclib.solvers._evaluation.outline import row_outline
from nnclib.solvers._evaluation.unit_fit import UnitFit
from nnclib.solvers._evaluation.units import flow_unit
from nnclib.solvers._problem import Quadratic


def in_own_units(functions: Functions) -> Functions:
    """The functions with each variable in a unit of its own; as they are if none needs one."""
    fit = UnitFit(functions.domain.outline, functions.dust)
    start, n_arcs = functions.start, functions.network.n_arcs
    rows, lower, upper = coefficients(functions, fit.is_anchored)
    units = fit.units(rows, *row_outline(lower, upper), start.x)
    if (units == 1.0).all():
        return functions
    return ScaledFunctions(functions, units[:n_arcs], units[n_arcs:])


def without_objective(functions: Functions) -> Functions:
    """The same constraints in the same units, with nothing to minimise."""
    bare = copy.copy(functions)
    bare.objective, bare.quadratic = None, Quadratic(np.zeros(len(functions.unit)))
    if isinstance(bare, ScaledFunctions):
        bare.user = without_objective(bare.user)
    bare.start = bare.at(functions.start.x)
    return bare


class ScaledFunctions(Functions):
    """``x`` here is the user's over ``unit``. Units are powers of two, so nothing is rounded.

    The objective and the side rows keep their values. The workspace scales the rows.
    """

    def __init__(self, user: Functions, unit: Floats, node_unit: Floats) -> None:
        vars(self).update(vars(user))
        self.user, self.unit, self.node_unit = user, unit, node_unit
        self.network = outline = self._scaled_network(user.network)
        if user.domain.outline is not user.network:
            outline = self._scaled_network(user.domain.outline)
        self.domain = Domain(self.network, user.domain.poll, outline)
        self.domain.singular = user.domain.singular
        self.parts = [
            part.scaled(None, unit) if isinstance(part, SparseRows) else part for part in user.parts
        ]
        self.domain.flow_unit = self.flow_unit = flow_unit(self.network, *self.linear_rows())
        user.domain.flow_unit = self.flow_unit * unit
        if user.quadratic is not None:
            self.quadratic = copy.copy(user.quadratic)
            self.quadratic.cost = user.quadratic.cost * unit
            for hessian in user.objective_hessian(unit):
                self.quadratic._hessian = hessian.scaled(unit, unit)
        self.start = self.in_units(user.start)

    def _scaled_network(self, given: Network) -> Network:
        bounds = given.lower / self.unit, given.upper / self.unit
        return Network(given.tail, given.head, given.supply / self.node_unit, *bounds)

    def in_units(self, point: Point) -> Point:
        return ScaledPoint(self, point.x / self.unit, point)

    def at(self, x: Floats) -> Point:
        inside = super().at(x).x
        return ScaledPoint(self, inside, self.user.at(inside * self.unit))

    def gradient_error(self, point: Point) -> Floats | float:
        return self.user.gradient_error(point.unscaled) * self.unit

    def objective_hessian(self, x: Floats) -> list[SparseRows]:
        if self.quadratic is not None:
            return super().objective_hessian(x)
        return self._scaled(self.user.objective_hessian(x * self.unit))

    def row_hessians(self, x: Floats, weights: Floats) -> list[SparseRows]:
        return self._scaled(self.user.row_hessians(x * self.unit, weights))

    def _scaled(self, hessians: list[SparseRows]) -> list[SparseRows]:
        return [each.scaled(self.unit, self.unit) for each in hessians]


class ScaledPoint(Point):
    """A point that reads each value from its twin in the user's units."""

    def __init__(self, functions: ScaledFunctions, x: Floats, unscaled: Point) -> None:
        super().__init__(functions, x)
        self._unscaled = unscaled

    @property
    def unscaled(self) -> Point:
        return self._unscaled

    @lazy
    def fun(self) -> float:
        return self._unscaled.fun

    @lazy
    def gradient(self) -> Floats:
        return self._unscaled.gradient * self.functions.unit

    @lazy
    def activity(self) -> Floats:
        return self._unscaled.activity

    @lazy
    def jacobian(self) -> SparseRows:
        return self._unscaled.jacobian.scaled(None, self.functions.unit)

"""A power system in MATPOWER's tables, and what their conventions mean for a DC model."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nnclib.models._rows import Flags, Floats, Ints, RowError, as_ids, is_first, require

# MATPOWER's names for the columns that a DC model reads, counted from 0.
BUS_I, BUS_TYPE, PD, GS, VA = 0, 1, 2, 4, 8
GEN_BUS, GEN_STATUS, PMAX, PMIN = 0, 7, 8, 9
F_BUS, T_BUS, BR_R, BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = (
    0, 1, 2, 3, 5, 8, 9, 10, 11, 12
)  # fmt: skip
DC_STATUS, DC_PMIN, DC_PMAX, LOSS0, LOSS1 = 2, 9, 10, 15, 16
MODEL, NCOST, COST = 0, 3, 4
REFERENCE, ISOLATED = 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17, "dclinecost": 4}
_STATUS = {"gen": GEN_STATUS, "branch": BR_STATUS, "dcline": DC_STATUS}
_FINITE = {
    "bus": {"Pd": PD, "Gs": GS, "Va": VA},
    "branch": {"r": BR_R, "x": BR_X, "ratio": TAP, "angle": SHIFT},
    "dcline": {"loss0": LOSS0, "loss1": LOSS1},
}


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerCase:
    """MATPOWER's ``baseMVA`` and tables, with their columns and units, checked and copied.

    A case without ``gencost`` describes a grid, but cannot be dispatched. To change a case,
    pass an edited copy of a table to ``dataclasses.replace``. The properties have one entry for
    each row of their table, in service or not. A row that is out of service may hold anything.
    The lines in ``dcline`` are modelled, as after MATPOWER's ``toggle_dcline``.
    """

    base_mva: float
    bus: Floats = field(repr=False)
    gen: Floats = field(repr=False)
    branch: Floats = field(repr=False)
    gencost: Floats | None = field(default=None, repr=False)
    dcline: Floats = field(default_factory=lambda: np.empty(0), repr=False)
    dclinecost: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise RowError("baseMVA", 0, f"{self.base_mva:g} must be a positive number")
        for name, least in _LEAST_COLUMNS.items():
            if not name.endswith("cost") or getattr(self, name) is not None:
                object.__setattr__(self, name, _as_table(name, getattr(self, name), least))
        self._check_buses()
        for name, column in _STATUS.items():
            status = getattr(self, name)[:, column]
            require(name, np.isfinite(status), "status is {}, but must be finite", status)
        for name, columns in _FINITE.items():
            is_off = ~getattr(self, name + "_in_service")
            for label, column in columns.items():
                values = getattr(self, name)[:, column]
                cause = label + " is {}, but must be finite"
                require(name, is_off | np.isfinite(values), cause, values)
        self._check_branches()
        self._check_generators()
        self._check_dclines()

    @cached_property
    def bus_ids(self) -> Ints:
        """The number of each bus."""
        return as_ids("bus", "bus number", self.bus[:, BUS_I])

    @property
    def bus_in_service(self) -> Flags:
        """False at an isolated bus (type 4), whose load, generators and branches do not count."""
        return self.bus[:, BUS_TYPE] != ISOLATED

    @property
    @np.errstate(all="ignore")
    def load(self) -> Floats:
        """``Pd + Gs`` at each bus, in MW."""
        return self.bus[:, PD] + self.bus[:, GS]

    @cached_property
    def gen_bus(self) -> Ints:
        """The row of ``bus`` at which each generator stands; -1 if it is off, at no known bus."""
        return self._find_buses("gen", GEN_BUS)

    @property
    def gen_in_service(self) -> Flags:
        """Whether each generator and its bus are in service."""
        return self._is_on("gen") & self.bus_in_service[self.gen_bus]

    @cached_property
    def branch_ends(self) -> Ints:
        """Two arrays: the rows of ``bus`` that each branch runs from and to."""
        return np.array([self._find_buses("branch", end) for end in (F_BUS, T_BUS)])

    @property
    def branch_in_service(self) -> Flags:
        """Whether each branch and both its buses are in service."""
        return self._is_on("branch") & self.bus_in_service[self.branch_ends].all(axis=0)

    @cached_property
    def dcline_ends(self) -> Ints:
        """Two arrays: the rows of ``bus`` that each DC line runs from and to."""
        return np.array([self._find_buses("dcline", end) for end in (F_BUS, T_BUS)])

    @property
    def dcline_in_service(self) -> Flags:
        """Whether each DC line and both its buses are in service."""
        return self._is_on("dcline") & self.bus_in_service[self.dcline_ends].all(axis=0)

    @property
    @np.errstate(all="ignore")
    def dcline_limits(self) -> tuple[Floats, Floats]:
        """The least and most MW into each DC line. A negative limit holds at its second bus."""
        low, high, fixed, share = self.dcline[:, [DC_PMIN, DC_PMAX, LOSS0, LOSS1]].T
        least, most = (np.where(p < 0, (p + fixed) / (1 - share), p) for p in (low, high))
        return least, most

    @property
    @np.errstate(all="ignore")
    def reactance(self) -> Floats:
        """Each branch's ``x`` times its tap ratio (0 stands for 1), per unit."""
        return self.branch[:, BR_X] * np.where(self.branch[:, TAP] == 0, 1.0, self.branch[:, TAP])

    @property
    def shift(self) -> Floats:
        """Each branch's phase shift, in radians."""
        return np.radians(self.branch[:, SHIFT])

    @property
    def rating(self) -> Floats:
        """Each branch's ``rateA`` in MW, infinite where the table has 0."""
        return np.where(self.branch[:, RATE_A] == 0, np.inf, self.branch[:, RATE_A])

    @property
    def flow_limits(self) -> tuple[Floats, Floats]:
        """The least and most MW on each branch that its rating and angle limits allow."""
        least, most = self._flows_at_angle_limits()
        return np.maximum(least, -self.rating), np.minimum(most, self.rating)

    @np.errstate(all="ignore")
    def _flows_at_angle_limits(self) -> tuple[Floats, Floats]:
        limits = np.zeros((2, len(self.branch)))
        given = self.branch[:, ANGMIN : ANGMAX + 1].T
        limits[: len(given)] = given
        is_free = ~limits.any(axis=0)
        low = np.where(is_free | (limits[0] <= -360), -np.inf, np.radians(limits[0])) - self.shift
        high = np.where(is_free | (limits[1] >= 360), np.inf, np.radians(limits[1])) - self.shift
        slope = self.reactance / self.base_mva
        # Without reactance the angle difference is the shift, whatever the flow.
        any_flow = np.where((low <= 0) & (high >= 0), np.inf, -np.inf)
        least = np.select([slope > 0, slope < 0], [low / slope, high / slope], -any_flow)
        most = np.select([slope > 0, slope < 0], [high / slope, low / slope], any_flow)
        return least, most

    def _is_on(self, table: str) -> Flags:
        status = getattr(self, table)[:, _STATUS[table]]
        return status != 0 if table == "branch" else status > 0

    def _find_buses(self, table: str, column: int) -> Ints:
        ids = getattr(self, table)[:, column]
        is_known = np.isin(ids, self.bus_ids)
        require(table, is_known | ~self._is_on(table), "bus {} is not in the bus table", ids)
        order, rows = np.argsort(self.bus_ids), np.full(len(ids), -1)
        rows[is_known] = order[np.searchsorted(self.bus_ids, ids[is_known], sorter=order)]
        return rows

    def _check_buses(self) -> None:
        if not len(self.bus):
            raise RowError("bus", 0, "the table is empty")
        require("bus", is_first(self.bus_ids), "bus {} is listed twice", self.bus_ids)
        kind = self.bus[:, BUS_TYPE]
        require("bus", np.isin(kind, (1, 2, 3, 4)), "type {} must be 1, 2, 3 or 4", kind)

    def _check_branches(self) -> None:
        is_off, rate = ~self.branch_in_service, self.branch[:, RATE_A]
        require("branch", is_off | (rate >= 0), "rateA {} must be positive, or 0 for none", rate)
        is_known = ~np.isnan(self.branch[:, ANGMIN : ANGMAX + 1]).any(axis=1)
        require("branch", is_off | is_known, "angmin and angmax must be numbers")
        has_room = _has_room(*self._flows_at_angle_limits())
        require("branch", is_off | has_room, "no flow meets angmin and angmax")
        has_room = _has_room(*self.flow_limits)
        require("branch", is_off | has_room, "no flow within rateA meets angmin and angmax")

    def _check_generators(self) -> None:
        is_off = ~self.gen_in_service
        _check_range("gen", is_off, self.gen[:, PMIN], self.gen[:, PMAX])
        if self.gencost is None:
            return
        # A second block of rows prices reactive power, which a DC model does not have.
        if len(self.gencost) not in (len(self.gen), 2 * len(self.gen)):
            cause = f"the table has {len(self.gencost)} rows for {len(self.gen)} generators"
            raise RowError("gencost", 0, cause)
        _check_costs("gencost", is_off, self.gencost[: len(self.gen)])

    def _check_dclines(self) -> None:
        is_off, share = ~self.dcline_in_service, self.dcline[:, LOSS1]
        _check_range("dcline", is_off, self.dcline[:, DC_PMIN], self.dcline[:, DC_PMAX])
        require("dcline", is_off | (share < 1), "loss1 {} must be a fraction below 1", share)
        has_room = _has_room(*self.dcline_limits)
        require("dcline", is_off | has_room, "after losses, no flow meets Pmin and Pmax")
        if self.dclinecost is None:
            return
        if len(self.dclinecost) != len(self.dcline):
            cause = f"the table has {len(self.dclinecost)} rows for {len(self.dcline)} DC lines"
            raise RowError("dclinecost", 0, cause)
        _check_costs("dclinecost", is_off, self.dclinecost)


def _has_room(least: Floats, most: Floats) -> Flags:
    return (least <= most) & (least < np.inf) & (most > -np.inf)


def _check_range(table: str, is_off: Flags, low: Floats, high: Floats) -> None:
    require(table, is_off | ~(low > high), "Pmin {} is above Pmax {}", low, high)
    require(table, is_off | _has_room(low, high), "Pmin {} and Pmax {} allow no output", low, high)


def _check_costs(table: str, is_off: Flags, costs: Floats) -> None:
    model, count = costs[:, MODEL], as_ids(table, "n", np.where(is_off, 0, costs[:, NCOST]))
    is_known = is_off | np.isin(model, (PIECEWISE, POLYNOMIAL))
    require(table, is_known, "model {} must be 1 (piecewise) or 2 (polynomial)", model)
    needed = COST + np.where(model == PIECEWISE, 2, 1) * count
    require(table, needed <= costs.shape[1], "n {} needs {} columns", count, needed)
    is_spare = np.arange(costs.shape[1]) >= needed[:, None]
    is_finite = (np.isfinite(costs) | is_spare).all(axis=1)
    require(table, is_off | is_finite, "every cost must be finite")


def _as_table(name: str, values: object, least: int) -> Floats:
    table = np.array(values, dtype=float, ndmin=2)
    if not table.size:
        table = np.empty((0, least))
    if table.ndim != 2 or table.shape[1] < least:
        raise RowError(name, 0, f"the table has {table.shape[-1]} columns, but needs {least}")
    table.flags.writeable = False
    return table

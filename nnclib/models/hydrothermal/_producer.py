"""A generated hydro producer, who sells at hourly prices."""

import numpy as np

from nnclib.models._rows import Floats
from nnclib.models.hydrothermal._case import Case
from nnclib.models.hydrothermal._curve_checks import WATER_WEIGHT
from nnclib.models.hydrothermal._records import Bus, Market, PastRelease, Period, Plant, Reservoir


def _points(x: Floats, y: Floats, digits: int) -> list[tuple[float, float]]:
    return [*zip(x.round(2).tolist(), y.round(digits).tolist(), strict=True)]


def _forebay(v_max: float, bottom: float, depth: float) -> list[tuple[float, float]]:
    """A valley that widens as it fills."""
    share = np.array([0, 0.1, 0.25, 0.5, 0.75, 1])
    return _points(v_max * share, bottom + depth * np.log1p(4 * share) / np.log(5), 2)


def _tailrace(bed: float) -> list[tuple[float, float]]:
    outflow = np.array([0.0, 25, 50, 100, 200])
    return _points(outflow, bed + 0.4 * (np.sqrt(1 + outflow / 8) - 1), 2)


def _unit(name: str, reservoir: str, q_max: float, best: float) -> Plant:
    """A Francis turbine, at its best at four fifths of its range."""
    share = np.array([0.3, 0.45, 0.6, 0.8, 0.9, 1])
    return Plant(
        name=name,
        reservoir=reservoir,
        q_max=q_max,
        q_min_running=round(0.3 * q_max, 2),
        productivity=WATER_WEIGHT,
        efficiency_curve=_points(q_max * share, best - 0.45 * (share - 0.8) ** 2, 3),
        loss_quadratic=round(2 / q_max**2, 5),
        spill_raises_tailrace=True,
    )


def producer() -> Case:
    """A lake with two units, above a pond with two more and a river that must keep flowing."""
    hour = np.arange(24)
    peaks = 38 * np.exp(-(((hour - 8) / 2.2) ** 2)) + 52 * np.exp(-(((hour - 18) / 2.5) ** 2))
    price = 44 + peaks - 14 * np.exp(-(((hour - 3) / 2.5) ** 2))
    return Case(
        name="producer",
        description="Generated data: two reservoirs and four units that sell at hourly prices.",
        currency="EUR",
        periods=[Period(label=f"2025-01-15 {each:02}:00") for each in hour],
        buses=[Bus(name="grid")],
        markets=[Market(name="spot", price=price.round(2), buy_max=0)],
        reservoirs=[
            Reservoir(
                name="Lake",
                v_initial=30,
                v_min=4,
                v_max=40,
                water_value=38_000,
                inflow=20,
                downstream="Pond",
                travel_h=1,
                forebay_curve=_forebay(40, 560, 30),
                tailrace_curve=_tailrace(412),
            ),
            Reservoir(
                name="Pond",
                v_initial=0.7,
                v_min=0.2,
                v_max=1.2,
                water_value=12_000,
                inflow=6,
                outflow_min=15,
                outflow_ramp_up=25,
                outflow_ramp_down=25,
                outflow_initial=20,
                forebay_curve=_forebay(1.2, 402, 8),
                tailrace_curve=_tailrace(325),
            ),
        ],
        plants=[
            _unit("Lake G1", "Lake", 40, 0.93),
            _unit("Lake G2", "Lake", 25, 0.91),
            _unit("Pond G1", "Pond", 45, 0.92),
            _unit("Pond G2", "Pond", 20, 0.9),
        ],
        history=[PastRelease(source="Lake", start_h=-1, end_h=0, flow=0)],
    )

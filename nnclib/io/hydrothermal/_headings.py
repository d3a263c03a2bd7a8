"""Column headings: the unit that one declares, and whether an unknown one is a slip."""

import re
import unicodedata
from collections.abc import Container, Iterable
from dataclasses import dataclass
from itertools import product

_BRACKETED = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\])")
# Each field's unit, with C for money, V for volume and F for flow. A * stands for any ending.
_UNITS = {
    "MW": "load power p_min p_max p_initial p_min_running limit flow_min flow_max buy_max sell_max "
    "reserve_up reserve_down reserve_up_max reserve_down_max c_0",
    "MW/h": "ramp_up ramp_down",
    "MWh": "energy_min energy_max energy_initial energy_final_min",
    "h": "hours travel_h start_h end_h",
    "C": "constant",
    "C/h": "cost cost_fixed",
    "C/MWh": "price loss_price deficit_cost curtailment_cost cost_linear reserve_penalty",
    "C/MW2h": "cost_quadratic",
    "V": "volume v_initial v_min v_max v_final v_final_min",
    "C/V": "values water_value spill_cost v_final_penalty outflow_min_penalty outflow_max_penalty",
    "C/V/h": "v_min_penalty v_max_penalty",
    "F": "flow inflow outflow discharge q_min q_max q_min_running spill_max outflow_min "
    "outflow_max outflow_initial",
    "F/h": "outflow_ramp_up outflow_ramp_down",
    "C/F": "outflow_ramp_penalty",
    "m": "level forebay_0 tailrace_0 loss_m",
    "m/h": "level_ramp_up level_ramp_down",
    "C/m": "level_ramp_penalty",
    "m/V*": "forebay",
    "m/F*": "tailrace loss_quadratic",
    "MW/F": "mw_per_flow c_q",
    "MW/F/m": "productivity",
    "MW/*": "c_v c_vv c_qq c_vq",
    "pu": "resistance reactance load_factor efficiency efficiency_0",
    "%": "loss_pct",
    "deg": "shift_deg",
}
_UNIT_OF = {field: unit for unit, fields in _UNITS.items() for field in fields.split()}
_SYNONYMS = [
    {"$", "usd", "us$"},
    {"€", "eur", "euro"},
    {"£", "gbp"},
    {"r$", "brl"},
    {"hm3", "mm3", "106m3", "1e6m3", "millionm3", "mcm"},
    {"m3/s", "m3s", "m3s-1", "cumec", "cumecs", "cms"},
    {"cfs", "ft3/s"},
    {"mw", "mwe", "мвт"},
    {"h", "hr", "hrs", "hour", "hours"},
    {"m", "masl", "metres", "meters"},
    {"mw2h", "mw2/h"},
    {"pu", "-", "1", "/unit", "fraction", "0-1"},
    {"%", "pct", "/cent"},
    {"deg", "degrees", "°"},
]
_MONEY = re.compile(r"[A-Z]{3}|[A-Z]{0,2}\$|[€£¥₹]|kr")
_LONG_NAME = 9
"""From this length on, a heading two letters from a real one is a slip. Otherwise one letter."""


def heading(cell: str) -> str:
    """The form in which column names are compared."""
    return re.sub(r"[ _-]+", "_", cell.casefold())


def split_unit(cell: str) -> tuple[str, str | None]:
    """``p_max (MW)`` as its name and its unit."""
    found = _BRACKETED.fullmatch(cell)
    return (found[1], found[2] or found[3]) if found else (cell, None)


def _plain(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).casefold().replace("\u2212", "-")
    return re.sub(r"[\s^*·.()]", "", re.sub(r"\bper\b|_per_", "/", unit))


def _spellings(unit: str) -> set[str]:
    return next((each for each in _SYNONYMS if _plain(unit) in each), {_plain(unit)})


@dataclass
class Units:
    """The units of a case. With no ``currency``, the first heading that names one sets it."""

    currency: str | None = None
    volume: str = "hm3"
    flow: str = "m3/s"

    def fault(self, field: str, unit: str) -> str | None:
        """Why a heading's unit is not its field's, if it is not. Text and switches have none."""
        if (wanted := _UNIT_OF.get(field) or _UNIT_OF.get(field.rpartition("_")[0])) is None:
            return None
        if field.startswith("efficiency") and (unit == "%" or field[-1] in "123456789"):
            return None
        money = self.currency or "$"
        if not self.currency and wanted[0] == "C" and _MONEY.fullmatch(first := unit.split("/")[0]):
            money = first
        parts = [
            {"C": money, "V": self.volume, "F": self.flow}.get(part, part)
            for part in wanted.rstrip("*").split("/")
        ]
        accepted = tuple(map("/".join, product(*map(_spellings, parts))))
        if _plain(unit) in accepted or (wanted[-1] == "*" and _plain(unit).startswith(accepted)):
            self.currency = money if wanted[0] == "C" else self.currency
            return None
        setting = {"C": "currency", "V": "volume_unit", "F": "flow_unit"}
        settings = [setting[part] for part in wanted.rstrip("*").split("/") if part in setting]
        remedy = f", or set {' and '.join(settings)} for the case" * bool(settings)
        return f"is in {unit}, but must be in {'/'.join(parts)}; convert its numbers{remedy}"

    def split_ending(self, cell: str, known: Container[str]) -> tuple[str, str | None]:
        """``p_max_mw`` or ``p_max MW`` as a known name and its unit, if that is the right one."""
        for gap in re.finditer(r"[ _,/]+", cell):
            name, unit = cell[: gap.start()], cell[gap.end() :]
            unit = re.sub(r"_(per_)?", "/", unit.upper() if "_" in unit else unit, flags=re.I)
            is_measured = heading(name) in known and heading(name) in _UNIT_OF
            if is_measured and not self.fault(heading(name), unit):
                return name, unit
        return cell, None


def near_miss(word: str, known: Iterable[str], present: Container[str] = ()) -> str | None:
    """The known name that a word was probably meant to be.

    That is one a letter or two away, or with the same words. A name that is not ``present`` is
    also missed by its own start, as ``cost`` for ``cost_linear``, or with more words added.
    """
    word = heading(word)[:100].strip("_")
    words, squashed, found = word.split("_"), re.sub(r"[\W_]", "", word), []
    for name in known:
        parts, letters = name.split("_"), name.replace("_", "")
        slips = _distance(squashed, letters)
        if slips <= 1 + (len(letters) >= _LONG_NAME) or sorted(words) == sorted(parts):
            found.append((slips, name))
        elif name not in present and (parts[: len(words)] == words or {*parts} <= {*words}):
            found.append((len(word) + len(name), name))
    return min(found, default=(0, None))[1]


def _distance(a: str, b: str) -> int:
    """Letters added, dropped, changed or swapped with a neighbour (Damerau's distance)."""
    rows = [list(range(len(b) + 1))]
    for i, x in enumerate(a, 1):
        row = [i]
        for j, y in enumerate(b, 1):
            row.append(min(row[-1] + 1, rows[-1][j] + 1, rows[-1][j - 1] + (x != y)))
            if i > 1 and j > 1 and (x, a[i - 2]) == (b[j - 2], y):
                row[-1] = min(row[-1], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]

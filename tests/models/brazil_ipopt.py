"""The Brazilian reference model, stated for Ipopt straight from the tables.

It shares only the table reader with the converter. Flows are in m3/s and volumes in hm3.
"""

import casadi as ca
import numpy as np

from tests.models.brazil import DEFICIT_COST, SUBSYSTEMS, table

HM3 = 0.0018
"""The volume of 1 m3/s over one half-hour."""


class Statement:
    """Variables by (quantity, name), an objective, and rows that must all be zero."""

    def __init__(self, data, scope, cut):
        inside, periods = SUBSYSTEMS[scope], table(data, "periods")
        self.n = len(periods)
        self.variables, self.lower, self.upper, self.start, self.rows = {}, [], [], [], []
        self.sites = {r["id"]: r for r in table(data, "reservoirs") if r["subsystem"] in inside}
        values = next(row for row in table(data, "future_cost_cuts") if row["cut"] == cut)
        self.worth = {site: values[f"{site:g}"] for site in self.sites}
        self.net = {site: ca.SX.ones(self.n) * r["inflow_m3s"] for site, r in self.sites.items()}
        power = self.variable("deficit", scope, np.inf)
        self.objective = 0.5 * DEFICIT_COST * ca.sum1(power)
        for row in table(data, "thermal_units"):
            if row["subsystem"] in inside:
                name = f"{row['name']} {row['plant']:g}/{row['unit']:g}"
                output = self.variable("thermal", name, row["p_max_mw"])
                self.objective += 0.5 * row["cost_per_mwh"] * ca.sum1(output)
                power = power + output
        for row in table(data, "pumps"):
            if row["from_reservoir"] in self.sites:
                flow = self.variable("pumping", row["name"], row["q_max_m3s"])
                self.release(flow, row["from_reservoir"], row["to_reservoir"], row["travel_h"])
                power = power - row["mw_per_m3s"] * flow
        for row in table(data, "outflow_history"):
            if (site := self.sites.get(row["reservoir"])) and site["downstream"] in self.sites:
                period = int(row["period"] + 2 * site["travel_h"])
                if 1 <= period <= self.n:
                    self.net[site["downstream"]][period - 1] += row["outflow_m3s"]
        change = {}
        for site, row in self.sites.items():
            hydro, change[site] = self.add_site(site, row)
            power = power + hydro
        self.rows += [change[site] / HM3 - self.net[site] for site in self.sites]
        load = [sum(r[f"demand_{s}"] - r[f"other_gen_{s}"] for s in inside) for r in periods]
        self.rows.append(power - ca.DM(load))

    def variable(self, quantity, name, upper, lower=0.0, start=None):
        symbol = self.variables[quantity, name] = ca.SX.sym(quantity, self.n)
        self.lower += [lower] * self.n
        self.upper += [upper] * self.n
        self.start += [lower if start is None else start] * self.n
        return symbol

    def release(self, flow, source, target, travel_h):
        self.net[source] -= flow
        if target in self.sites:
            arrivals = ca.vertcat(ca.SX.zeros(int(2 * travel_h)), flow, 0)
            self.net[target] += arrivals[: self.n]
            self.objective -= self.worth[target] * HM3 * ca.sum1(arrivals[self.n :])

    def add_site(self, site, row):
        """Its power, and the change in its volume in each period."""
        name, v0 = row["name"], row["v0_hm3"]
        after = self.variable("volume", name, row["v_max_hm3"], row["v_min_hm3"], v0)
        before = ca.vertcat(v0, after[:-1])
        self.objective += self.worth[site] * (v0 - after[-1])
        spill = self.variable("spill", name, row["spill_max_m3s"])
        if row["bypass_to"]:
            flow = self.variable("bypass", f"{name} bypass", row["bypass_max_m3s"])
            self.release(flow, site, row["bypass_to"], row["bypass_travel_h"])
        q = power = 0
        if row["q_max_m3s"] > 0:
            q = self.variable("discharge", name, row["q_max_m3s"], start=row["q_max_m3s"] / 2)
            power = self.variable("hydro", name, row["p_max_mw"], start=row["p_max_mw"] / 2)
            volume, outflow = (before + after) / 2, q + row["spill_raises_tailrace"] * spill
            gross = 0
            for coefficient, sign, at in ("f", 1, volume), ("t", -1, outflow):
                level = 0
                for exponent in range(4, -1, -1):
                    level = level * at + row[f"{coefficient}{exponent}"]
                gross = gross + sign * level
            head = gross * (1 - row["loss_pct"] / 100) - row["loss_m"]
            self.rows.append(row["productivity"] * q * head - power)
        self.release(q + spill, site, row["downstream"], row["travel_h"])
        return power, after - before

    def nlp(self):
        x = ca.vertcat(*self.variables.values())
        return {"x": x, "f": self.objective, "g": ca.vertcat(*self.rows)}

    def evaluate(self, schedule):
        """The objective at an nnclib schedule, and the most by which it breaks a row or a bound."""
        x = np.concatenate([getattr(schedule, kind)[name] for kind, name in self.variables])
        nlp = self.nlp()
        objective, rows = ca.Function("model", [nlp["x"]], [nlp["f"], nlp["g"]])(x)
        excess = max(np.abs(rows.full()).max(), (self.lower - x).max(), (x - self.upper).max())
        return float(objective), excess


def prepare(data, scope, cut, time_limit, tol=1e-6):
    """Build the model, and return a call that gives Ipopt's statistics and its answer."""
    model = Statement(data, scope, cut)
    settings = {"print_level": 0, "sb": "yes", "tol": tol, "max_wall_time": float(time_limit)}
    settings |= {"bound_relax_factor": 0.0, "max_iter": 100_000}
    solver = ca.nlpsol("brazil", "ipopt", model.nlp(), {"print_time": False, "ipopt": settings})

    def solve():
        answer = solver(x0=model.start, lbx=model.lower, ubx=model.upper, lbg=0, ubg=0)
        return solver.stats(), answer

    return solve

"""The hydrothermal model as a textbook would state it, from the records alone.

It has bus angles, inequality reserves and overlaps of time intervals where the library has loops,
four-arc units and river nodes. The same formulas give Ipopt its model and check written output.
Only the coefficients of a fitted curve come from the library, whose fit has tests of its own.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from nnclib.models.hydrothermal._curves import fit


def at(series, period):
    return series[period] if isinstance(series, tuple) else series


def polynomial(coefficients, x):
    return sum(c * x**power for power, c in enumerate(coefficients))


def spline(points, x, is_efficiency=False):
    """In truncated powers, which can only give a curve with two continuous derivatives."""
    origin, terms, _ = fit(points, is_efficiency)
    value = terms[0, 0] + terms[1, 0] * (x - origin[0])
    for knot, jump in zip(origin[1:], np.diff(terms[3]), strict=True):
        value += jump * np.fmax(x - knot, 0) ** 3
    return value


def level(lake, units, field, x):
    """From the reservoir's table, or else from the first of these units that has a polynomial."""
    if points := getattr(lake, f"{field}_curve"):
        return spline(points, x)
    return polynomial(next(filter(None, (getattr(unit, field) for unit in units)), ()), x)


def name_of(plant):
    return plant.name or plant.reservoir


def production(plant, lake, units, flows, v, s):
    """``flows`` has the discharge of each of the reservoir's units."""
    q, donors = flows[name_of(plant)], [plant, *units]
    source = next((unit for unit in donors if unit.tailrace), plant)
    outflow = sum(flows.values()) + s * (
        plant.spill_raises_tailrace or source.spill_raises_tailrace
    )
    gross = level(lake, donors, "forebay", v) - level(lake, donors, "tailrace", outflow)
    head = gross * (1 - plant.loss_pct / 100) - plant.loss_m - plant.loss_quadratic * q**2
    efficiency = polynomial(plant.efficiency, q)
    if plant.efficiency_curve:
        efficiency = spline(plant.efficiency_curve, q, True)
    surface = plant.c_vv * v**2 + plant.c_qq * q**2 + plant.c_vq * v * q
    surface += plant.c_v * v + plant.c_q * q + plant.c_0
    return plant.productivity * efficiency * q * head + surface


def best_power(plant, lake, units, least, most, volume):
    """With the other units wide open."""
    name = name_of(plant)

    def loss(q):
        return -production(plant, lake, units, most | {name: q}, volume, 0.0)

    return -min(loss(most[name]), minimize_scalar(loss, bounds=(least[name], most[name])).fun)


def head_volume(case, lake, t, value):
    start, end = (
        value("volume", lake.name, t - 1) if t else lake.v_initial,
        value("volume", lake.name, t),
    )
    return {"start": start, "end": end, "mean": (start + end) / 2}[case.head_volume]


def overlap(start, end, opens, closes):
    return max(0.0, min(end, closes) - max(start, opens))


class Statement:
    """``value(quantity, name, period)`` gives a symbol or a number.

    ``rules`` holds (what, lower, expression, upper), and ``cost`` leaves out the cuts, each of
    which is an expression in ``futures``.
    """

    def __init__(self, case, value):
        self.case, self.value, self.rules, self.cost = case, value, [], 0.0
        self.clock = np.append(0.0, np.cumsum([period.hours for period in case.periods]))
        self.lakes = {lake.name: lake for lake in case.reservoirs}
        self.units = {name: [] for name in self.lakes}
        for plant in case.plants:
            self.units[plant.reservoir].append(plant)
        self.violations = {}
        self.water()
        for t, period in enumerate(case.periods):
            self.net = {b.name: -at(b.load, t) * period.load_factor for b in case.buses}
            self.up, self.down = dict.fromkeys(self.net, 0.0), dict.fromkeys(self.net, 0.0)
            self.asks = {
                way: getattr(period, way) or any(at(getattr(z, way), t) for z in case.reserve_zones)
                for way in ("reserve_up", "reserve_down")
            }
            self.thermal(t, period)
            for lake in case.reservoirs:
                self.hydro(lake, t, period)
            self.trade(t, period)
            self.grid(t, period)
            self.reserves(t, period)

    def reserves(self, t, period):
        for way, held in ("reserve_up", self.up), ("reserve_down", self.down):
            if needed := getattr(period, way):
                self.rules.append((f"{way} {t}", needed, sum(held.values()), math.inf))
            for zone in self.case.reserve_zones:
                if needed := at(getattr(zone, way), t):
                    buses = [b for b in self.case.buses if (b.reserve_zone or b.name) == zone.name]
                    total, price = sum(held[b.name] for b in buses), at(zone.reserve_penalty, t)
                    self.limit(way, zone.name, t, needed, total, math.inf, price * period.hours)

    def largest(self, key, *terms):
        """The largest of some numbers, or a new symbol that is at least each expression."""
        if all(isinstance(term, float | int) for term in terms):
            return max(terms)
        top = self.value(*key)
        self.rules += [(f"{key}", 0, top - term, math.inf) for term in terms]
        return top

    def limit(self, field, name, t, lower, value, upper, penalty):
        if math.isinf(penalty):
            self.rules.append((f"{field} {name} {t}", lower, value, upper))
            return
        sides = [sign * (value - b) for sign, b in ((-1, lower), (1, upper)) if math.isfinite(b)]
        self.violations[field, name, t] = miss = self.largest((field, name, t), 0.0, *sides)
        self.cost += penalty * miss

    def flow_range(self, plant, t):
        return (at(plant.q_min, t), at(plant.q_max, t)) if at(plant.committed, t) else (0.0, 0.0)

    def floors(self, lake):
        """A lake under its minimum keeps its inflow, less its minimum flow, until it is back."""
        volume, is_low = lake.v_initial, lake.v_initial < at(lake.v_min, 0)
        for t, period in enumerate(self.case.periods):
            kept = at(lake.inflow, t) - at(lake.outflow_min, t)
            volume += self.case.volume_per_flow_hour * period.hours * kept
            is_low = is_low and volume < at(lake.v_min, t)
            is_soft = math.isfinite(at(lake.v_min_penalty, t))
            yield 0.0 if is_soft else volume if is_low else at(lake.v_min, t)

    def river_rules(self, lake, t, outflows):
        name, hours, inf = lake.name, self.case.periods[t].hours, math.inf
        size, outflow = self.case.volume_per_flow_hour * hours, outflows[-1]
        price = size * at(lake.outflow_min_penalty, t)
        self.limit("outflow_min", name, t, at(lake.outflow_min, t), outflow, inf, price)
        price = size * at(lake.outflow_max_penalty, t)
        self.limit("outflow_max", name, t, -inf, outflow, at(lake.outflow_max, t), price)
        before = outflows[-2] if t else lake.outflow_initial
        if before is None:
            past = (h.flow for h in self.case.history if (h.source, h.end_h) == (name, 0))
            before = next(past, None)
        between = (hours + self.case.periods[max(t - 1, 0)].hours) / 2
        fall, rise = at(lake.outflow_ramp_down, t) * between, at(lake.outflow_ramp_up, t) * between
        if before is not None and min(fall, rise) < inf:
            price = at(lake.outflow_ramp_penalty, t)
            self.limit("outflow_ramp", name, t, -fall, outflow - before, rise, price)

    def lake_rules(self, lake, t, earlier, volume):
        name, hours, inf = lake.name, self.case.periods[t].hours, math.inf
        self.rules.append((f"floor {name} {t}", self.floor[name][t], volume, inf))
        if math.isfinite(price := at(lake.v_min_penalty, t)):
            self.limit("v_min", name, t, at(lake.v_min, t), volume, inf, price * hours)
        price = at(lake.v_max_penalty, t) * hours
        self.limit("v_max", name, t, -inf, volume, at(lake.v_max, t), price)
        fall, rise = at(lake.level_ramp_down, t) * hours, at(lake.level_ramp_up, t) * hours
        if min(fall, rise) < inf:
            end, start = (level(lake, self.units[name], "forebay", v) for v in (volume, earlier))
            price = at(lake.level_ramp_penalty, t)
            self.limit("level_ramp", name, t, -fall, end - start, rise, price)

    def bounded(self, quantity, name, t, lower, upper):
        value = self.value(quantity, name, t)
        self.rules.append((f"{quantity} {name} {t}", at(lower, t), value, at(upper, t)))
        return value

    def bus_of(self, record):
        return record.bus or self.case.buses[0].name

    def inject(self, bus, power):
        self.net[bus or self.case.buses[0].name] += power

    def water(self):
        case, n, k = self.case, len(self.case.periods), self.case.volume_per_flow_hour
        self.floor = {name: [*self.floors(lake)] for name, lake in self.lakes.items()}
        outflows = {name: [] for name in self.lakes}
        routes = {r.name: (r.name, r.downstream, r.travel_h) for r in case.reservoirs}
        conduits = [("bypass", c) for c in case.bypasses] + [("pumping", c) for c in case.pumps]
        routes |= {c.name: (c.from_reservoir, c.to_reservoir, c.travel_h) for _, c in conduits}
        gain = {name: [0.0] * (n + 1) for name in self.lakes}

        def send(source, start, end, flow):
            _, target, travel = routes[source]
            for t, closes in enumerate([*self.clock[1:], math.inf]):
                if target and (h := overlap(start + travel, end + travel, self.clock[t], closes)):
                    gain[target][t] += k * h * flow

        for past in case.history:
            send(past.source, past.start_h, past.end_h, past.flow)
        before = {name: lake.v_initial + gain[name][n] for name, lake in self.lakes.items()}
        for t, period in enumerate(case.periods):
            flows = {
                c.name: self.bounded(kind, c.name, t, c.q_min, c.q_max) for kind, c in conduits
            }
            for name, lake in self.lakes.items():
                flows[name] = self.bounded("spill", name, t, 0.0, lake.spill_max)
                self.cost += at(lake.spill_cost, t) * k * period.hours * flows[name]
                for plant in self.units[name]:
                    limits = self.flow_range(plant, t)
                    flows[name] += self.bounded("discharge", name_of(plant), t, *limits)
                outflows[name].append(flows[name])
                self.river_rules(lake, t, outflows[name])
                gain[name][t] += k * period.hours * at(lake.inflow, t)
            for source, flow in flows.items():
                gain[routes[source][0]][t] -= k * period.hours * flow
                send(source, self.clock[t], self.clock[t + 1], flow)
        after = {}
        for name, lake in self.lakes.items():
            volume = lake.v_initial
            for t in range(n):
                earlier, volume = volume, self.value("volume", name, t)
                self.lake_rules(lake, t, earlier, volume)
                self.rules.append((f"water {name} {t}", 0, volume - earlier - gain[name][t], 0))
            target = (lake.v_final_min, math.inf) if lake.v_final is None else (lake.v_final,) * 2
            self.limit("v_final", name, n - 1, target[0], volume, target[1], lake.v_final_penalty)
            after[name] = volume + gain[name][n]
            self.cost += lake.water_value * (before[name] - after[name])
        self.in_transit = {name: gain[name][n] for name in self.lakes}

        def future(cut, water):
            return cut.constant - sum(value * water[name] for name, value in cut.values.items())

        start = max((future(cut, before) for cut in case.cuts), default=0.0)
        self.futures = [future(cut, after) - start for cut in case.cuts]

    def thermal(self, t, period):
        for unit in self.case.thermal:
            name, on = unit.name, at(unit.committed, t)
            low, high = (at(unit.p_min, t), at(unit.p_max, t)) if on else (0.0, 0.0)
            power = self.bounded("thermal", name, t, low, high)
            self.inject(unit.bus, power)
            if not on:
                continue
            rates = [at(c, t) for c in (unit.cost_fixed, unit.cost_linear, unit.cost_quadratic)]
            self.cost += period.hours * polynomial(rates, power)
            if unit.cost_curve:
                lines = [
                    c + (d - c) / (q - p) * (power - p)
                    for (p, c), (q, d) in pairwise(unit.cost_curve)
                ]
                self.cost += period.hours * self.largest(("fuel", name, t), *lines)
            if self.asks["reserve_up"]:
                up = self.bounded("reserve_up", name, t, 0.0, unit.reserve_up_max)
                self.rules.append((f"headroom {name} {t}", -math.inf, power + up, high))
                self.up[self.bus_of(unit)] += up
            if self.asks["reserve_down"]:
                down = self.bounded("reserve_down", name, t, 0.0, unit.reserve_down_max)
                self.rules.append((f"footroom {name} {t}", low, power - down, math.inf))
                self.down[self.bus_of(unit)] += down
            if at(unit.committed, t - 1) if t else unit.p_initial is not None:
                step = power - (self.value("thermal", name, t - 1) if t else unit.p_initial)
                hours = (period.hours + self.case.periods[max(t - 1, 0)].hours) / 2
                limits = -at(unit.ramp_down, t), step / hours, at(unit.ramp_up, t)
                self.rules.append((f"ramp {name} {t}", *limits))

    def hydro(self, lake, t, period):
        units = self.units[lake.name]
        running = [unit for unit in units if self.flow_range(unit, t)[1] > 0]
        volume = head_volume(self.case, lake, t, self.value)
        spill = self.value("spill", lake.name, t)
        flows = {name_of(unit): self.value("discharge", name_of(unit), t) for unit in running}
        least = {name_of(unit): self.flow_range(unit, t)[0] for unit in running}
        most = {name_of(unit): self.flow_range(unit, t)[1] for unit in running}
        is_fixed = self.case.hydro_reserve == "fixed"
        if self.asks["reserve_up"] and running and not is_fixed:
            tops = {name: self.bounded("top", name, t, least[name], most[name]) for name in flows}
            drawn = self.case.volume_per_flow_hour * (self.case.reserve_hours or period.hours)
            stored = self.value("volume", lake.name, t) - self.floor[lake.name][t]
            stored += spill * min(drawn, self.case.volume_per_flow_hour * period.hours)
            extra = sum(tops.values()) - sum(flows.values())
            self.rules.append((f"stock {lake.name} {t}", 0, stored / drawn - extra, math.inf))
            if math.isinf(at(lake.outflow_max_penalty, t)):
                river = -math.inf, sum(tops.values()), at(lake.outflow_max, t)
                self.rules.append((f"river {lake.name} {t}", *river))
        for plant in units:
            name, bus = name_of(plant), self.bus_of(plant)
            if name not in flows:
                self.bounded("hydro", name, t, 0.0, 0.0)
                continue
            power = self.bounded("hydro", name, t, plant.p_min, plant.p_max)
            made = production(plant, lake, units, flows, volume, spill)
            self.rules.append((f"power {name} {t}", 0, made - power, 0))
            self.inject(bus, power)
            if self.asks["reserve_up"] and is_fixed:
                capacity, v_max = at(plant.p_max, t), at(lake.v_max, t)
                if math.isfinite(most[name] + v_max):
                    capacity = min(capacity, best_power(plant, lake, units, least, most, v_max))
                self.up[bus] += capacity - power
            elif self.asks["reserve_up"]:
                self.up[bus] += (up := self.value("hydro_reserve_up", name, t))
                reach = production(plant, lake, units, tops, volume, spill)
                self.rules.append((f"reach {name} {t}", 0, reach - power - up, math.inf))
                self.rules.append((f"rating {name} {t}", -math.inf, power + up, at(plant.p_max, t)))
            if self.asks["reserve_down"]:
                idle = production(plant, lake, units, least, volume, spill)
                floor = self.largest(("floor", name, t), idle, max(at(plant.p_min, t), 0.0))
                self.down[bus] += power - floor

    def trade(self, t, period):
        for market in self.case.markets:
            sold = self.bounded("sale", market.name, t, -at(market.buy_max, t), market.sell_max)
            self.inject(market.bus, -sold)
            self.cost -= period.hours * at(market.price, t) * sold
        for battery in self.case.batteries:
            name, last = battery.name, len(self.case.periods) - 1
            charge = self.bounded("battery_charge", name, t, 0.0, battery.p_max)
            output = self.bounded("battery_discharge", name, t, 0.0, battery.p_max)
            least = max(at(battery.energy_min, t), battery.energy_final_min * (t == last))
            energy = self.bounded("battery_energy", name, t, least, battery.energy_max)
            energy -= self.value("battery_energy", name, t - 1) if t else battery.energy_initial
            stored = period.hours * (battery.efficiency * charge - output)
            self.rules.append((f"battery {name} {t}", 0, energy - stored, 0))
            self.inject(battery.bus, output - charge)

    def grid(self, t, period):
        case = self.case
        for bus in case.buses:
            if math.isfinite(price := at(bus.deficit_cost, t)):
                load = max(at(bus.load, t) * period.load_factor, 0.0)
                self.inject(bus.name, deficit := self.bounded("deficit", bus.name, t, 0.0, load))
                self.cost += period.hours * price * deficit
        for source in case.renewables:
            self.inject(source.bus, at(source.power, t))
            if math.isfinite(price := at(source.curtailment_cost, t)):
                unused = self.bounded("curtailment", source.name, t, 0.0, source.power)
                self.inject(source.bus, -unused)
                self.cost += period.hours * price * unused
        for pump in case.pumps:
            self.inject(pump.bus, -pump.mw_per_flow * self.value("pumping", pump.name, t))
        for line in case.lines + case.links:
            low = max(at(line.flow_min, t), -at(line.limit, t))
            flow = self.bounded(
                "flow", line.name, t, low, min(at(line.flow_max, t), at(line.limit, t))
            )
            self.inject(line.from_bus, -flow)
            self.inject(line.to_bus, flow)
            self.cost += (
                period.hours * period.loss_price * line.resistance * flow**2 / case.base_mva
            )
        for line in case.lines:
            angles = self.value("angle", line.from_bus, t) - self.value("angle", line.to_bus, t)
            drop = line.reactance * self.value("flow", line.name, t)
            drop += case.base_mva * math.radians(line.shift_deg)
            self.rules.append((f"voltage law {line.name} {t}", 0, angles - drop, 0))
        self.rules += [(f"balance {bus} {t}", 0, net, 0) for bus, net in self.net.items()]


def ipopt_cost(case):
    """The optimum that Ipopt finds."""
    import casadi as ca

    symbols = {}
    model = Statement(case, lambda *key: symbols.setdefault(key, ca.SX.sym("x")))
    rules, cost = [rule[1:] for rule in model.rules], model.cost
    if case.cuts:
        future = symbols["future", "", 0] = ca.SX.sym("future")
        rules += [(0, future - each, math.inf) for each in model.futures]
        cost += future
    if case.lines:
        origin = case.lines[0].from_bus
        rules += [(0, symbols["angle", origin, t], 0) for t in range(len(case.periods))]
    lower, rows, upper = zip(*rules, strict=True)
    nlp = {"x": ca.vertcat(*symbols.values()), "f": cost, "g": ca.vertcat(*rows)}
    settings = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-8,
        "max_iter": 500,
        "bound_relax_factor": 1e-10,
    }
    solver = ca.nlpsol("oracle", "ipopt", nlp, {"print_time": False, "ipopt": settings})
    start = [model.lakes[name].v_initial if kind == "volume" else 1.0 for kind, name, _ in symbols]
    answer = solver(x0=start, lbg=lower, ubg=upper)
    assert solver.stats()["success"]
    return float(answer["f"])


def flows_for_reserve(case, value):
    """The discharges at which the units give their output and their reported up reserve."""
    tops = {name_of(plant): [] for plant in case.plants}
    for lake in case.reservoirs:
        units = [plant for plant in case.plants if plant.reservoir == lake.name]
        for t in range(len(case.periods)):
            state = head_volume(case, lake, t, value), value("spill", lake.name, t)
            flows = {name_of(unit): value("discharge", name_of(unit), t) for unit in units}
            for unit in units * 20:  # Newton's method, a unit at a time
                name = name_of(unit)
                here, near = (
                    production(unit, lake, units, flows | {name: flows[name] + step}, *state)
                    for step in (0.0, 1e-4)
                )
                wanted = value("hydro", name, t) + value("hydro_reserve_up", name, t)
                flows[name] += (wanted - here) * 1e-4 / (near - here)
            for name, flow in flows.items():
                tops[name].append(flow)
    return tops


def resimulate(case, series, tolerance=1e-5):
    """Check every rule at ``series[quantity][name][period]``, and return the statement."""
    index = {bus.name: number for number, bus in enumerate(case.buses)}
    incidence = np.zeros((len(case.lines), len(index)))
    drops = np.zeros((len(case.lines), len(case.periods)))
    for row, line in enumerate(case.lines):
        incidence[row, index[line.from_bus]] += 1
        incidence[row, index[line.to_bus]] -= 1
        drops[row] = line.reactance * np.array(series["flow"][line.name])
        drops[row] += case.base_mva * math.radians(line.shift_deg)
    angles = dict(zip(index, np.linalg.lstsq(incidence, drops)[0], strict=True))
    series = {**series, "angle": angles}

    def value(quantity, name, t):
        return float(series[quantity][name][t])

    if case.hydro_reserve == "available":
        series["top"] = flows_for_reserve(case, value)
    model = Statement(case, value)
    broken = [r for r in model.rules if not r[1] - tolerance <= r[2] <= r[3] + tolerance]
    assert not broken, broken[:5]
    model.cost += max(model.futures, default=0.0)
    return model

"""The hydrothermal model as a textbook would state it, from the records alone.

It has bus angles, inequality reserves and overlaps of time intervals where the library has loops,
four-arc units and river nodes. The same formulas give Ipopt its model and check written output.
"""

import math

import numpy as np


def at(series, period):
    return series[period] if isinstance(series, tuple) else series


def polynomial(coefficients, x):
    return sum(c * x**power for power, c in enumerate(coefficients))


def production(plant, q, v, s):
    gross = polynomial(plant.forebay, v)
    gross -= polynomial(plant.tailrace, q + s if plant.spill_raises_tailrace else q)
    head = gross * (1 - plant.loss_pct / 100) - plant.loss_m - plant.loss_quadratic * q**2
    surface = plant.c_vv * v**2 + plant.c_qq * q**2 + plant.c_vq * v * q
    surface += plant.c_v * v + plant.c_q * q + plant.c_0
    return plant.productivity * polynomial(plant.efficiency, q) * q * head + surface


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
        self.water()
        for t, period in enumerate(case.periods):
            self.net = {b.name: -at(b.load, t) * period.load_factor for b in case.buses}
            self.up = self.down = 0.0
            self.thermal(t, period)
            self.hydro(t, period)
            self.grid(t, period)
            for way, held in ("up", self.up), ("down", self.down):
                if needed := getattr(period, f"reserve_{way}"):
                    self.rules.append((f"{way} reserve {t}", needed, held, math.inf))

    def bounded(self, quantity, name, t, lower, upper):
        value = self.value(quantity, name, t)
        self.rules.append((f"{quantity} {name} {t}", at(lower, t), value, at(upper, t)))
        return value

    def inject(self, bus, power):
        self.net[bus or self.case.buses[0].name] += power

    def water(self):
        case, n, k = self.case, len(self.case.periods), self.case.volume_per_flow_hour
        plants = {plant.reservoir: plant for plant in case.plants}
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
                if plant := plants.get(name):
                    flows[name] += self.bounded("discharge", name, t, plant.q_min, plant.q_max)
                limits = at(lake.outflow_min, t), flows[name], at(lake.outflow_max, t)
                self.rules.append((f"outflow {name} {t}", *limits))
                gain[name][t] += k * period.hours * at(lake.inflow, t)
            for source, flow in flows.items():
                gain[routes[source][0]][t] -= k * period.hours * flow
                send(source, self.clock[t], self.clock[t + 1], flow)
        after = {}
        for name, lake in self.lakes.items():
            volume = lake.v_initial
            for t in range(n):
                earlier, volume = volume, self.bounded("volume", name, t, lake.v_min, lake.v_max)
                self.rules.append((f"water {name} {t}", 0, volume - earlier - gain[name][t], 0))
            target = (lake.v_final_min, math.inf) if lake.v_final is None else (lake.v_final,) * 2
            self.rules.append((f"target {name}", target[0], volume, target[1]))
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
            if period.reserve_up:
                up = self.bounded("reserve_up", name, t, 0.0, unit.reserve_up_max)
                self.rules.append((f"headroom {name} {t}", -math.inf, power + up, high))
                self.up += up
            if period.reserve_down:
                down = self.bounded("reserve_down", name, t, 0.0, unit.reserve_down_max)
                self.rules.append((f"footroom {name} {t}", low, power - down, math.inf))
                self.down += down
            if at(unit.committed, t - 1) if t else unit.p_initial is not None:
                step = power - (self.value("thermal", name, t - 1) if t else unit.p_initial)
                hours = (period.hours + self.case.periods[max(t - 1, 0)].hours) / 2
                limits = -at(unit.ramp_down, t), step / hours, at(unit.ramp_up, t)
                self.rules.append((f"ramp {name} {t}", *limits))

    def hydro(self, t, period):
        for plant in self.case.plants:
            name, lake = plant.reservoir, self.lakes[plant.reservoir]
            if at(plant.q_max, t) == 0:
                self.bounded("hydro", name, t, 0.0, 0.0)
                continue
            power = self.bounded("hydro", name, t, plant.p_min, plant.p_max)
            start = self.value("volume", name, t - 1) if t else lake.v_initial
            end = self.value("volume", name, t)
            volume = {"start": start, "end": end, "mean": (start + end) / 2}[self.case.head_volume]
            q, s = self.value("discharge", name, t), self.value("spill", name, t)
            self.rules.append((f"power {name} {t}", 0, production(plant, q, volume, s) - power, 0))
            self.inject(plant.bus, power)
            if period.reserve_up and math.isinf(most := at(plant.p_max, t)):
                most = production(plant, at(plant.q_max, t), at(lake.v_max, t), 0.0)
            self.up += most - power if period.reserve_up else 0.0
            self.down += power

    def grid(self, t, period):
        case = self.case
        for bus in case.buses:
            if math.isfinite(price := at(bus.deficit_cost, t)):
                load = max(at(bus.load, t) * period.load_factor, 0.0)
                self.inject(bus.name, deficit := self.bounded("deficit", bus.name, t, 0.0, load))
                self.cost += period.hours * price * deficit
        for source in case.renewables:
            self.inject(source.bus, at(source.power, t))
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
    model = Statement(case, lambda quantity, name, t: series[quantity][name][t])
    broken = [r for r in model.rules if not r[1] - tolerance <= r[2] <= r[3] + tolerance]
    assert not broken, broken[:5]
    model.cost += max(model.futures, default=0.0)
    return model

"""A user's simulator: the cell transmission model of a corridor, from the protocol alone."""

import numpy as np


class Cells:
    """Without drops or signs, it is Godunov's scheme, and so must agree with our plant."""

    def reset(self, scenario, density, seed):
        self.road, self.density, self.seed = scenario, density, seed
        self.ramps = sorted(scenario.on_ramps, key=scenario.face_of)
        self.queues, self.steps = np.zeros(1 + len(self.ramps)), 0

    def step(self, arrivals, meters, signs, signals=None):
        road, flux, lanes, signals = self.road, self.road.flux, self.road.cell_lanes, signals or {}
        substeps = road.substeps()
        dt, flows = road.control_interval / substeps, np.zeros(road.cells + 1)
        fed, shares = [0, *map(road.face_of, self.ramps)], np.zeros(road.cells + 1)
        for index, ramp in enumerate(road.ramps):
            if ramp in road.off_ramps:
                shares[road.face_of(ramp)] = signals.get(f"ramps[{index}]", ramp.share)
        most = np.array([np.inf, *(ramp.capacity or np.inf for ramp in self.ramps)])
        most[[False, *(ramp.metered for ramp in self.ramps)]] = meters
        for _ in range(substeps):
            beyond = signals.get("downstream", road.downstream)
            ahead = np.r_[self.density, self.density[-1] if beyond == "free" else beyond]
            room = np.r_[lanes, lanes[-1]] * flux(np.maximum(ahead, flux.critical_density))
            entering = np.minimum(np.minimum(arrivals + self.queues / dt, most), room[fed])
            room[fed] -= entering
            sending = np.r_[0, lanes * flux(np.minimum(self.density, flux.critical_density))]
            sent = np.minimum(sending, room / (1 - shares))
            gained = (sent * (1 - shares))[:-1] - sent[1:]
            gained[fed] += entering
            self.density = self.density + dt * gained / lanes / road.dx
            self.queues = self.queues + dt * (arrivals - entering)
            flows += np.r_[entering[0], sent[1:]] / substeps
        self.steps += 1
        return self.answer({"density": self.density, "queues": self.queues, "flows": flows})

    def answer(self, fields):
        return fields


class Silent(Cells):
    def answer(self, fields):
        return {key: fields[key] for key in ("density", "queues")}


class Shaken(Cells):
    """Its vehicles are moved at random, by its seed."""

    def answer(self, fields):
        moved = np.random.default_rng([self.seed, self.steps]).uniform(0, 0.1) * self.density[0]
        self.density[:2] += moved * self.road.cell_lanes[0] / self.road.cell_lanes[:2] * [-1, 1]
        return fields

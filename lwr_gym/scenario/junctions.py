"""From a scenario's parts and nodes to the fields of the plant's junctions and zones."""

import math
from collections import defaultdict
from typing import Any

from lwr_gym.plant.junction_kernel import EXIT, FORK, MERGE, NONE
from lwr_gym.plant.kernel import LEFT
from lwr_gym.scenario.corridor import Bottleneck, OffRamp, OnRamp
from lwr_gym.scenario.description import Scenario
from lwr_gym.scenario.disturbances import signal_range
from lwr_gym.scenario.rules import rate_inputs

Fields = dict[str, Any]


def junctions_of(scenario: Scenario, refine: int) -> list[Fields]:
    """On a grid `refine` times as fine."""
    inputs = {given.name: index for index, given in enumerate(scenario.inputs)}
    meters = {id(ramp): index for index, ramp in enumerate(scenario.meters, len(inputs))}
    rates = {id(ramp): index for ramp, index in rate_inputs(scenario)}
    at_face: dict[int, Fields] = defaultdict(dict)
    for index, ramp in enumerate(scenario.ramps):
        face, given = refine * scenario.face_of(ramp), inputs.get(f"ramps[{index}]", NONE)
        if isinstance(ramp, OffRamp):
            at_face[face] |= {"share": ramp.share} if given == NONE else {"share_input": given}
        else:
            fields = _on_ramp(scenario, ramp) | {
                "source": given,
                "meter": meters.get(id(ramp), NONE),
                "rate": rates.get(id(ramp), NONE),
            }
            at_face[face + _finer_cell(scenario, ramp, refine)] |= fields
    for bottleneck in scenario.bottlenecks:
        reach = _reach(scenario, bottleneck, refine)
        at_face[refine * scenario.face_of(bottleneck)] |= {"drop": bottleneck.drop, "reach": reach}
    for index, incident in enumerate(scenario.incidents):
        at_face[refine * scenario.face_of(incident)]["incident"] = inputs[f"incidents[{index}]"]
    if scenario.demand is not None:
        meter = LEFT if LEFT in scenario.controlled else NONE
        at_face[0] |= _inlet(inputs["demand"]) | {"meter": meter}
        at_face[0] |= {"meter_lanes": scenario.cell_lanes[0], "shuts": meter != NONE}
    nodes = _nodes(scenario, refine, inputs) if scenario.links else []
    joined = [n if n.get("kind") == EXIT else n | at_face.pop(n["face"], {}) for n in nodes]
    return joined + [{"face": face} | fields for face, fields in at_face.items()]


def _reach(scenario: Scenario, bottleneck: Bottleneck, refine: int) -> float:
    """In fine cells. The grid may have moved it nearer to the road's start than its reach."""
    wanted = refine * (bottleneck.reach or scenario.dx)
    cells, face = scenario.cells_in(wanted), scenario.face_of(bottleneck)
    there, before = 0, scenario.cells_before(face)
    while before and there < cells:
        there, before = there + refine, scenario.cells_before(before[0])
    return min(cells, there)


def _on_ramp(scenario: Scenario, ramp: OnRamp) -> Fields:
    return {
        "queued": ramp._queued,
        "shuts": ramp.metered and not (ramp.min_rate or ramp._overruled),
        "max_rate": ramp.max_rate or math.inf,
        "off_above": scenario.off_above(ramp),
        "meter_lanes": scenario.meter_lanes(ramp),
        "capacity": ramp.capacity or math.inf,
        "storage": math.inf if ramp.storage is None else ramp.storage,
    }


def _finer_cell(scenario: Scenario, ramp: OnRamp, refine: int) -> int:
    cells = (scenario.on_axis(ramp.position) - scenario.domain[0]) / scenario.dx
    return min(max(int((cells - scenario.face_of(ramp)) * refine + 1e-9), 0), refine - 1)


def _inlet(source: int) -> Fields:
    return {"inlet": True, "queued": True, "source": source, "sender": 0}


def _nodes(scenario: Scenario, refine: int, inputs: dict[str, int]) -> list[Fields]:
    network, first_gate = scenario.network, len(inputs) + len(scenario.meters)
    gates = {link.name: index for index, link in enumerate(scenario.metered_links, first_gate)}

    def end_of(cell: int) -> tuple[int, int]:
        """The place in a state of a link's last cell, and the input of its meter."""
        return refine * (cell + 1), gates.get(network.link_of[cell].name, NONE)

    found: list[Fields] = []
    fields: Fields
    for node in network.nodes.values():
        if node.kind == "exit":
            name = node.entering[0].name
            sender, gate = end_of(network.cells[name][-1])
            beyond = inputs.get(f"links[{name}].downstream", NONE)
            fields = {"kind": EXIT, "face": sender, "sender": sender, "gate": gate}
            found.append(fields | {"beyond": beyond})
            continue
        first = network.cells[node.leaving[0].name][0]
        fields, senders = {"face": refine * first}, map(end_of, scenario.cells_before(first))
        if node.kind == "source":
            fields |= _inlet(inputs[f"links[{node.leaving[0].name}].demand"])
        else:
            fields["sender"], fields["gate"] = next(senders)
        if node.kind == "merge":
            fields["kind"], (fields["other"], fields["other_gate"]) = MERGE, next(senders)
        if node.kind == "fork":
            branch = node.leaving[1]
            fields |= {"kind": FORK, "other": refine * network.cells[branch.name][0] + 1}
            fields["least_turn"], fields["most_turn"] = signal_range(branch.share)
            fields["turn"] = inputs.get(f"links[{branch.name}].share", NONE)
        found.append(fields)
    return found


def zones_of(scenario: Scenario, refine: int) -> list[tuple[int, int, int, float, float]]:
    """Rows of `node_kernel.ZONE`. A sign comes after the link that it stands on."""

    def zone(cells: range, sign: int) -> tuple[int, int, int, float, float]:
        places = 1 + refine * cells.start, 1 + refine * cells.stop
        return *places, sign, scenario.top_speed(cells[0]), scenario.link_limits[cells[0]]

    limited = [scenario.network.cells[link.name] for link in scenario.links if link.speed_limit]
    signs = zip(scenario.signs[::-1], scenario.controls[::-1], strict=False)
    zones = [zone(cells, NONE) for cells in limited]
    return zones + [zone(scenario.cells_under(sign), control) for sign, control in signs]

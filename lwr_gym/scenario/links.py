"""A network: links between named nodes, with their cells end to end on one axis."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from lwr_gym import checks, limits
from lwr_gym.notes import Note, warn
from lwr_gym.scenario.disturbances import Signal, check_share, check_signal
from lwr_gym.scenario.places import ON_A_FACE
from lwr_gym.scenario.units import Density, Flow, Length, Speed


@dataclass(frozen=True)
class Link:
    """A one-way road between two nodes of a network.

    Links meet where they name the same node. A link that nothing enters is a source, and one that
    nothing follows is an exit.

    Args:
        name: What the positions of other parts call it, as in ("a1", 2.5).
        start: The name of the node that it leaves.
        end: The name of the node that it reaches.
        length: In the scenario's unit of length.
        lanes: A number, or pairs (distance along the link, lanes from there on).
        demand: The flow that arrives at a source: a number, a `Schedule`, `Pulses` or a `Peak`.
            None on every other link.
        share: The part of the traffic that takes this link at a fork, from 0 to 1, given like
            `demand`. The other branch has None, and takes the rest.
        metered: Whether a meter stands at its end. That adds an action: a density, which lets each
            lane pass on at most the flow that traffic of that density can send.
        speed_limit: A fixed limit v, under which the flow at the density u is min(f(u), v u). None
            is no limit.
        downstream: The density beyond an exit, given like `demand`, or "free" for that of its last
            cell. With None, traffic leaves unhindered.
    """

    name: str
    start: str
    end: str
    length: Length[float]
    lanes: float | Sequence[tuple[float, float]] = 1.0
    demand: Flow[Signal | None] = None
    share: Signal | None = None
    metered: bool = False
    speed_limit: Speed[float | None] = None
    downstream: Density[Signal | str | None] = None

    def __post_init__(self) -> None:
        for key in ("name", "start", "end"):
            if not isinstance(name := getattr(self, key), str) or not name:
                raise TypeError(f"a Link's {key} must be a name, not {checks.quote(name)}")
        of = f"of link {self.name!r}"
        checks.settle(self, length=checks.scale(f"the length {of}", self.length))
        checks.settle(self, lanes=self._checked_lanes(of))
        checks.settle(self, metered=checks.flag(f"metered {of}", self.metered))
        optional: dict[str, Any] = {
            "demand": check_signal,
            "share": lambda name, share: check_share(name, share, whole=True),
            "speed_limit": checks.scale,
            "downstream": lambda name, end: end if end == "free" else check_signal(name, end),
        }
        for key, check in optional.items():
            if (value := getattr(self, key)) is not None:
                checks.settle(self, **{key: check(f"the {key} {of}", value)})

    def _checked_lanes(self, of: str) -> Any:
        given: Any = self.lanes
        if not isinstance(given, list | tuple):
            return checks.scale(f"the lanes {of}", given)
        if not given or not all(isinstance(p, list | tuple) and len(p) == 2 for p in given):
            raise TypeError(
                f"the lanes {of} must be a number or pairs (distance, lanes), not "
                f"{checks.quote(given)}"
            )
        return tuple(
            (
                checks.number(f"each distance in the lanes {of}", distance, 0.0, self.length),
                checks.scale(f"each count of lanes {of}", count),
            )
            for distance, count in given
        )

    @property
    def _lane_changes(self) -> Any:
        return ((0.0, self.lanes),) if isinstance(self.lanes, float) else self.lanes


class Node(NamedTuple):
    entering: list[Link]
    leaving: list[Link]  # at a fork, the one with the share is the second

    @property
    def kind(self) -> str | None:
        kinds = {(0, 1): "source", (1, 0): "exit", (1, 1): "join", (2, 1): "merge", (1, 2): "fork"}
        return kinds.get((len(self.entering), len(self.leaving)))


class Network:
    """Where the links' cells lie on the axis, and which link follows which."""

    def __init__(self, links: Sequence[Link], dx: float) -> None:
        checks.integer("the number of links", len(links), 1, limits.MAX_LINKS)
        self.dx, self.links = dx, dict[str, Link]()
        nodes: dict[str, Node] = defaultdict(lambda: Node([], []))
        for link in links:
            if link.name in self.links:
                raise ValueError(f"two links are named {link.name!r}. Give each a name of its own.")
            if link.length < dx * (1 - ON_A_FACE):
                raise ValueError(
                    f"link {link.name!r}, of length {link.length:g}, is shorter than a cell. Join "
                    f"it to a neighbour, or lower cell_length={dx:g}."
                )
            self.links[link.name] = link
            nodes[link.start].leaving.append(link)
            nodes[link.end].entering.append(link)
        self.nodes = dict(nodes)
        for name, node in self.nodes.items():
            node.leaving.sort(key=lambda link: link.share is not None)
            _check_node(name, node, self.nodes)
        self.notes = list(_warn_of_stray_exits(self.nodes))
        faces = [0, *accumulate(int(link.length / dx + 0.5 + ON_A_FACE) for link in links)]
        self.size = checks.integer("the links' cells", faces[-1], 2, limits.MAX_CELLS)
        self.cells = {name: range(*faces[i : i + 2]) for i, name in enumerate(self.links)}

    def before(self, link: Link) -> list[Link]:
        return self.nodes[link.start].entering

    def after(self, link: Link) -> list[Link]:
        return self.nodes[link.end].leaving

    @cached_property
    def link_of(self) -> list[Link]:
        """By cell."""
        return [link for name, link in self.links.items() for _ in self.cells[name]]

    def along(self, place: tuple[str, float]) -> float:
        """In cells from its link's start. A link is stretched evenly to whole cells."""
        name, distance = place
        return distance / self.links[name].length * len(self.cells[name])

    def snap(self, place: tuple[str, float], feeds: bool) -> int | None:
        """The face of its link that a part stands on, or None if none can hold one.

        One that `feeds` a cell stands on that cell's upstream face. Sources, exits and forks hold
        no parts, and the face of a merge belongs to the link that leaves it.
        """
        link = self.links[place[0]]
        first = int(self.nodes[link.start].kind not in ("join", "merge"))
        last = len(self.cells[link.name]) - (feeds or self.nodes[link.end].kind != "join")
        nearest = int(self.along(place) + 0.5 * (not feeds) + ON_A_FACE)
        return min(max(nearest, first), last) if first <= last else None

    def face(self, place: tuple[str, float], feeds: bool) -> int:
        """As `snap`, as the cell on the axis that the face leads into."""
        cells, face = self.cells[place[0]], self.snap(place, feeds) or 0
        if face < len(cells):
            return cells[face]
        return self.cells[self.after(self.links[place[0]])[0].name][0]

    @cached_property
    def lanes(self) -> tuple[tuple[float, float], ...]:
        """Pairs (position on the axis, lanes)."""
        lanes: list[tuple[float, float]] = []
        for name, link in self.links.items():
            cells, changes = self.cells[name], link._lane_changes
            faces = [int(self.along((name, distance)) + 0.5 + ON_A_FACE) for distance, _ in changes]
            if faces[0] or faces[-1] == len(cells) or faces != sorted(set(faces)):
                raise ValueError(
                    f"the lanes of link {name!r} must begin at distance 0, and each stretch must "
                    "hold a cell. List them from upstream, or lower cell_length."
                )
            lanes += [(cells[f] * self.dx, n) for f, (_, n) in zip(faces, changes, strict=True)]
        return tuple(lanes)

    @cached_property
    def longest_route(self) -> list[Link]:
        """Among those that a search in depth finds, once around each loop."""
        sources = [link for link in self.links.values() if not self.before(link)]
        depth: dict[str, int] = {}  # in cells from a link's start; 0 while it is being searched
        onward: dict[str, Link | None] = {}
        pending = [(link, False) for link in reversed([*sources, *self.links.values()])]
        while pending:
            link, searched = pending.pop()
            if searched:
                known = [other for other in self.after(link) if depth[other.name]]
                best = onward[link.name] = max(known, key=lambda k: depth[k.name], default=None)
                depth[link.name] = len(self.cells[link.name]) + (depth[best.name] if best else 0)
            elif link.name not in depth:
                depth[link.name] = 0
                pending += [(link, True), *((other, False) for other in self.after(link))]
        route = [self.links[max(depth, key=depth.__getitem__)]]
        while following := onward[route[-1].name]:
            route.append(following)
        return route


def _warn_of_stray_exits(nodes: dict[str, Node]) -> Iterator[Note]:
    """Misspell the end of a link that should merge, and the network is valid all the same: that
    link is an exit, and the merge a join. Any other misspelt node fails `_check_node`."""
    joins = defaultdict(list)
    for name in (name for name, node in nodes.items() if node.kind == "join"):
        joins[_labels(name)].append(name)
    for name, node in nodes.items():
        if node.kind == "exit" and (link := node.entering[0]).downstream is None:
            for meant in (join for join in joins[_labels(name)] if _one_slip_apart(name, join)):
                yield warn(
                    "stray_exit",
                    f"link {link.name!r} ends at {name!r}, where no link starts, so its traffic "
                    f"leaves the network. Did you mean {meant!r}? If it is an exit, give it "
                    "downstream = 0.",
                )


def _labels(name: str) -> tuple[str, ...]:
    """What tells "ring a" from "ring b", and "j1" from "j2", on purpose."""
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return tuple(word for word in words if word.isdigit() or len(word) <= 2)


def _one_slip_apart(one: str, other: str) -> bool:
    """By a letter added, lost or changed, or two swapped. Capitals and spaces do not count."""
    a, b = ("".join(name.casefold().split()) for name in (one, other))
    while a and a[:1] == b[:1]:
        a, b = a[1:], b[1:]
    while a and a[-1:] == b[-1:]:
        a, b = a[:-1], b[:-1]
    return max(len(a), len(b)) <= 1 or (len(a) == 2 and a == b[::-1])


def _check_node(name: str, node: Node, nodes: dict[str, Node]) -> None:
    def hint(*kinds: str | None) -> str:
        others = (key for key, other in nodes.items() if other.kind in kinds and key != name)
        return checks.suggestion(name, others).replace("Did you mean", "Is it the same as")

    if node.kind is None:
        entering, leaving = ([link.name for link in links] for links in node)
        raise ValueError(
            f"node {name!r} has the links {entering} in and {leaving} out. A node takes one link "
            "in and one or two out, or two in and one out, and each source and each exit has a "
            "node of its own. Split it into such nodes, with a link between them."
            + hint("source", "exit")
            * (not entering or not leaving)
        )
    shared = [link.name for link in node.leaving if link.share is not None]
    if node.kind == "fork" and len(shared) != 1:
        raise ValueError(
            f"at the fork {name!r}, exactly one of the links {node.leaving[0].name!r} and "
            f"{node.leaving[1].name!r} must have a share. The other takes the rest."
        )
    if node.kind != "fork" and shared:
        raise ValueError(
            f"link {shared[0]!r} has a share, but {name!r} is no fork: no other link starts there. "
            f"Check the nodes' names, or remove the share.{hint('source', 'join', 'merge')}"
        )
    for link in node.leaving:
        if node.kind == "source" and link.demand is None:
            raise ValueError(
                f"nothing enters {name!r}, so link {link.name!r} is a source and needs a demand. "
                f"Give it one, or check the node's name.{hint('exit', 'join', None)}"
            )
        if node.kind != "source" and link.demand is not None:
            raise ValueError(
                f"link {link.name!r} has a demand, but is no source: link "
                f"{node.entering[0].name!r} enters {name!r}. Use an OnRamp there."
            )
    for link in node.entering:
        if node.kind != "exit" and link.downstream is not None:
            raise ValueError(
                f"link {link.name!r} has a downstream density, but is no exit: link "
                f"{node.leaving[0].name!r} follows it. Remove it."
            )

"""Joining edges into chains, each of which becomes a link, between nodes of the three kinds."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate, groupby, pairwise

from lwr_gym import checks, limits
from lwr_gym.importing.edges import Edge, Junction, Route
from lwr_gym.importing.motorway import Journey, Motorway, neighbours
from lwr_gym.importing.report import Report, some
from lwr_gym.text import counted

# A stretch gets a link of its own if it is this long, and its speed differs by this factor.
_SHORTEST_LIMIT, _OTHER_SPEED = 500.0, 1.05


@dataclass(eq=False)
class Chain:
    edges: Route
    speed: float  # the one that takes its edges' time
    before: list["Chain"] = field(default_factory=list, repr=False)
    after: list["Chain"] = field(default_factory=list, repr=False)  # the main road first

    def __post_init__(self) -> None:
        *starts, self.length = [0.0, *accumulate(edge.length for edge in self.edges)]
        self.start_of = dict(zip(self.edges, starts, strict=True))

    @property
    def after_fork(self) -> bool:
        return bool(self.before) and len(self.before[0].after) == 2

    @property
    def before_node(self) -> bool:
        """Whether it ends at a fork or a merge."""
        return len(self.after) == 2 or any(len(other.before) == 2 for other in self.after)


@dataclass(frozen=True)
class Passage:
    """A journey from the distance `begin` on its first chain to `end` on its last."""

    chains: tuple[Chain, ...]
    begin: float
    end: float


def join_edges(motorway: Motorway, report: Report) -> tuple[list[Chain], dict[Journey, Passage]]:
    """The chains are in the order of driving, the main roads first."""
    volumes = defaultdict[Edge, float](float)
    for journey, vehicles in motorway.counts.items():
        for edge in journey.route:
            volumes[edge] += vehicles
    within = _split_junctions([j.route for j in motorway.journeys], volumes, report)
    routes = {
        j: (j.route[0], *(e for turn in pairwise(j.route) for e in (*within[turn], turn[1])))
        for j in motorway.journeys
    }
    chains = _chains(routes.values(), volumes, motorway)
    checks.integer("the number of links", len(chains), 1, limits.MAX_LINKS)
    chain_of = {edge: chain for chain in chains for edge in chain.edges}
    passages = {}
    for journey, route in routes.items():
        later = (chain_of[edge] for edge in route[1:] if edge is chain_of[edge].edges[0])
        passed = (chain_of[route[0]], *later)
        end = passed[-1].start_of[route[-1]] + route[-1].length
        passages[journey] = Passage(passed, passed[0].start_of[route[0]], end)
    short = sum(edge.length < 100 for edge in volumes)
    report.joined.insert(
        0,
        f"{counted(len(volumes), 'edge')}, {short:,} under 100 m, into "
        f"{counted(len(chains), 'link')}.",
    )
    return chains, passages


def _split_junctions(
    routes: list[Route], volumes: Mapping[Edge, float], report: Report
) -> Mapping[tuple[Edge, Edge], Route]:
    """For each turn, the edges without a length that it passes inside its junction.

    An edge forks once for each further way on, and is merged into once for each further way in.
    So streams that do not meet in SUMO do not meet here.
    """
    before, after = neighbours(routes)

    def inner(at: Junction, beside: Edge, others: Collection[Edge]) -> Edge:
        lanes = min(beside.lanes, sum(other.lanes for other in others))
        return Edge(f"{at.name} inside", at, at, 0.0, lanes, beside.speed, beside.class_speeds)

    def comb(edge: Edge, at: Junction, others: Collection[Edge]) -> dict[Edge, Route]:
        """The lightest branches off nearest to the edge."""
        order = sorted(others, key=volumes.__getitem__)
        spine = tuple(inner(at, edge, order[i:]) for i in range(1, len(order) - 1))
        return {other: spine[:i] for i, other in enumerate(order)}

    forks = {edge: comb(edge, edge.end, others) for edge, others in after.items()}
    merges = {edge: comb(edge, edge.start, others) for edge, others in before.items()}
    within = {}
    for one, others in after.items():
        for other in others:
            both = len(others) > 1 and len(before[other]) > 1
            middle = [inner(one.end, one, [other])] * both
            within[one, other] = (*forks[one][other], *middle, *merges[other][one][::-1])
    if split := {one.end.name for (one, _), edges in within.items() if edges}:
        report.joined.append(f"Split into forks and merges: the junction {some(split)}.")
    return within


def _chains(
    routes: Collection[Route], volumes: Mapping[Edge, float], motorway: Motorway
) -> list[Chain]:
    before, after = neighbours(routes)

    def rank(edge: Edge) -> tuple[float, ...]:
        return edge in motorway.mainline, edge.lanes, volumes.get(edge, 0.0)

    def continues(edge: Edge) -> bool:
        return len(before[edge]) == 1 and len(after[next(iter(before[edge]))]) == 1

    edges = sorted(dict.fromkeys(e for route in routes for e in route), key=rank, reverse=True)
    # After the sources, loops that have a node, and then those that have none.
    pending = sorted(edges, key=lambda edge: (bool(before[edge]), continues(edge)))
    pending.reverse()
    branches: list[Edge] = []
    chains: list[Chain] = []
    seen: set[Edge] = set()
    while pending:
        edge = pending.pop() if not (branches and before[pending[-1]]) else branches.pop()
        while edge not in seen:
            run = [edge]
            while (way := list(after[run[-1]])) and continues(way[0]) and way[0] is not edge:
                if len(way) > 1:
                    break
                run.append(way[0])
            seen.update(run)
            chains += _by_speed(run, motorway)
            *minor, edge = sorted(way, key=rank) or [edge]
            branches += minor
    beginning = {chain.edges[0]: chain for chain in chains}
    for chain in chains:
        chain.after = [beginning[e] for e in sorted(after[chain.edges[-1]], key=rank, reverse=True)]
        for other in chain.after:
            other.before.append(chain)
    return chains


def _by_speed(edges: list[Edge], motorway: Motorway) -> Iterator[Chain]:
    """A short stretch joins the neighbour whose speed is nearest."""

    def chain(edges: Route) -> Chain:
        seconds = sum(edge.length / motorway.speed(edge) for edge in edges)
        length = sum(edge.length for edge in edges)
        return Chain(edges, length / seconds if seconds else motorway.speed(edges[0]))

    def contrast(one: Chain, other: Chain) -> float:
        ratio = max(one.speed / other.speed, other.speed / one.speed)
        distinct = min(one.length, other.length) >= _SHORTEST_LIMIT and ratio >= _OTHER_SPEED
        return float("inf") if distinct else ratio

    runs = [chain(tuple(alike)) for _, alike in groupby(edges, motorway.speed)]
    while len(runs) > 1:
        least, at = min((contrast(*pair), i) for i, pair in enumerate(pairwise(runs)))
        if least == float("inf"):
            break
        runs[at : at + 2] = [chain(runs[at].edges + runs[at + 1].edges)]
    yield from runs


def unique(names: list[str]) -> list[str]:
    """A name that comes again gets a number."""
    taken, counts, found = set(names), Counter[str](), []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name} {counts[name]}" in taken:
            counts[name] += 1
        found.append(name if counts[name] == 1 else f"{name} {counts[name]}")
    return found

"""Branch and bound, lowest bound first."""

import heapq
import math
from collections.abc import Callable

import numpy as np

from ..batching import Job, run, together
from ..objectives.base import Point
from ..objectives.glm import GLM
from .nodes import Node, by_superset, lowest_on, solved, width
from .passes import least_curvature
from .perspective import Perspective

# A node is closed once its bound is within this share of the best objective.
TOLERANCE = 1e-8
# A node of up to this many columns is fitted whole.
FEW = 64
# This many nodes share each pass over X, and the search ends once this many are open.
NODES_PER_PASS = 8
MOST_OPEN = 10**6
# No bound helps if it falls short by this share; then at most this many supports are tried one by one.
HOPELESS = 0.6
ENUMERATED = 5000


class Tree:
    """The supports of ``size`` units that may still beat ``best``.

    ``ridge`` is one that every coefficient has, and no objective is below ``floor``. ``tick`` is called
    often, and may raise; the bounds are valid whenever it does.
    """

    def __init__(
        self,
        objective: GLM,
        best: Point,
        size: int,
        ridge: float,
        floor: float,
        tick: Callable[[], None],
    ) -> None:
        self.objective = objective
        self.best = best
        self.size = size
        self.ridge = ridge
        self.floor = floor
        self.tick = tick
        self.relaxation = Perspective(objective, ridge) if ridge else None
        self.visited = 0
        # The lowest bound on any of the single supports that were tried.
        self._tried = math.inf
        # From this many entries of X on, a pass costs more than the rest of a node does.
        self._large = objective.response.count * objective.design.n_columns >= 2**21
        self._open: list[Node] = []
        self._busy = [Node((), np.flatnonzero(objective.usable), floor, best)]

    @property
    def bar(self) -> float:
        """What a support must get below to count as better."""
        return self.best.loss - TOLERANCE * abs(self.best.loss) - self.objective.negligible

    @property
    def lower(self) -> float:
        bounds = [node.bound for node in self._open[:1] + self._busy]
        return max(self.floor, min(self.bar, self._tried, *bounds))

    @property
    def gap(self) -> float:
        upper = self.best.loss
        shortfall = upper - self.lower
        if shortfall <= 2 * self.objective.negligible:
            return 0.0
        return float(np.divide(shortfall, abs(upper)))

    def search(self) -> str:
        """Return why it ended: "optimal", "unsolved", "hopeless" or "memory"."""
        if not run(self._root(*self._busy)):
            return "hopeless"
        while True:
            for node in self._busy:
                self._branch(node)
            self._busy = []
            if not self._open or self._open[0].bound >= self.bar:
                return "optimal" if self._tried >= self.bar else "unsolved"
            if len(self._open) > MOST_OPEN:
                return "memory"
            for _ in range(min(len(self._open), NODES_PER_PASS if self._large else 1)):
                # It is busy before it leaves the heap, so that an interrupt cannot lose it.
                self._busy.append(self._open[0])
                heapq.heappop(self._open)
            run(together(self._bound(node) for node in self._busy))

    def _root(self, root: Node) -> Job[bool]:
        """Bound the root in ever dearer ways; return whether there is any hope of closing the gap."""
        objective = self.objective
        size = self.size
        units = root.units
        if not 0 < size < len(units) or root.bound >= self.bar:
            return True
        hopeless = self.best.loss - HOPELESS * abs(self.best.loss)
        yield from self._rank(root)
        # On many rows the least curvature takes long, and a ridge that is nearly enough may do without it.
        if self.relaxation is not None and self._large and hopeless < root.bound < self.bar:
            yield from self.relaxation.tighten(root, size, self.bar, hopeless, self.tick)
        if root.bound < self.bar and (moved := least_curvature(objective, units, self.tick)):
            self.relaxation = Perspective(objective, self.ridge, moved)
            yield from self._rank(root)
        few = width(objective, root) <= FEW
        if (yield from self._bound(root, hopeless)):
            return True
        self.relaxation = None
        return few or math.comb(len(root.free), size) <= ENUMERATED

    def _rank(self, root: Node) -> Job[None]:
        """Take the bound at the best point itself, which is often enough."""
        if self.relaxation is not None:
            gains = yield from self.relaxation.at(self.best, root, self.size, self.bar)
            root.without = None
            root.keep((-gains).argsort(kind="stable"))

    def _bound(self, node: Node, hopeless: float = -math.inf) -> Job[bool]:
        """Raise the node's bound; return whether it has a relaxation whose value is above ``hopeless``."""
        self.tick()
        self.visited += 1
        room = self.size - len(node.inside)
        if node.bound >= self.bar or len(node.free) <= room:
            return True
        if width(self.objective, node) <= FEW:
            by_superset(self.objective, node)
            if node.without is not None:  # A support must lack one of any room + 1.
                node.bound = max(node.bound, np.sort(node.without)[-room - 1])
        if node.bound >= self.bar or self.relaxation is None:
            return node.bound >= self.bar
        return (yield from self.relaxation.tighten(node, room, self.bar, hopeless, self.tick))

    def _branch(self, node: Node) -> None:
        """Try the node's likeliest support, and sort the others by the first of its units that they lack."""
        if node.bound >= self.bar:
            return
        room = self.size - len(node.inside)
        free = node.free
        leaders = tuple(free[:room].tolist())
        without = np.full(len(free), node.bound)
        if node.without is not None:
            without = np.maximum(without, node.without)
        without_the_rest = float(without[room:].max(initial=node.bound))
        self._try([*node.inside, *leaders], without_the_rest)
        for place in range(room if len(free) > room else 0):
            if without[place] < self.bar:
                inside = node.inside + leaders[:place]
                child = Node(inside, free[place + 1 :], float(without[place]), node.start)
                heapq.heappush(self._open, child)

    def _try(self, units: list[int], bound: float) -> None:
        """Fit one support that is known not to get below ``bound``, and bound it as tightly as possible."""
        if bound >= self.bar:
            return
        point, tangent = lowest_on(self.objective, units, self.best)
        if tangent is not None:
            bound = max(bound, tangent.height)
        self._tried = min(self._tried, bound)
        if bound < self.bar and not point.solved:
            point = solved(self.objective, units, point)
        if point.loss < self.bar:
            self.best = point

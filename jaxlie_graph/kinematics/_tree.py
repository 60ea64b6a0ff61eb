"""How links hang together, as tables on the host. Nothing here is geometry."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from ._robot import Robot

KINDS = "fixed", "revolute", "continuous", "prismatic"
NONE = -1  # the parent of a link that hangs from the root's frame

# A joint's name; the name of the actuated joint that it follows; a multiplier; an offset.
Mimic = tuple[str, str, float, float]
Links = str | Sequence[str]


class Tree(NamedTuple):
    """For each link, and the joint that carries it."""

    parents: tuple[int, ...]
    slides: tuple[bool, ...]
    sources: tuple[int, ...]  # the entry of q that moves the joint, or NONE
    multipliers: tuple[float, ...]
    offsets: tuple[float, ...]


def tree_of(robot: Robot) -> Tree:
    entries = {name: k for k, name in enumerate(robot.joints)}
    drives = {name: (k, 1.0, 0.0) for name, k in entries.items()}
    drives |= {name: (entries[source], a, b) for name, source, a, b in robot.mimics}
    columns = zip(
        *(drives.get(name, (NONE, 1.0, 0.0)) for name in robot.parent_joints), strict=True
    )
    return Tree(robot.parents, tuple(kind == "prismatic" for kind in robot.kinds), *columns)


def find(name: str, names: Sequence[str], what: str) -> int:
    if not isinstance(name, str):
        raise TypeError(f"a {what} is given by its name, got {name!r}")
    if name in names:
        return names.index(name)
    near = difflib.get_close_matches(name, names, 3) or names[:8]
    raise ValueError(f"the robot has no {what} {name!r}; it has {', '.join(map(repr, near))}, …")


def find_links(robot: Robot, links: Links) -> tuple[int, ...]:
    names: Any = links if isinstance(links, list | tuple | np.ndarray) else [links]
    if not len(names):
        raise ValueError("expected at least one link")
    return tuple(find(name, robot.links, "link") for name in names)


def depths(parents: Sequence[int] | np.ndarray) -> np.ndarray:
    """How many ancestors each node has; NONE for one that hangs from a loop."""
    above = np.array(parents, int)
    found = (above != NONE).astype(int)
    for _ in range(len(above).bit_length()):  # each pass doubles the reach
        goes_on = above != NONE
        found, above = found + goes_on * found[above], np.where(goes_on, above[above], NONE)
    return np.where(above == NONE, found, NONE)


def loop_above(parents: Sequence[int], node: int) -> list[int]:
    seen: dict[int, int] = {}
    while node not in seen:
        seen[node], node = len(seen), parents[node]
    return list(seen)[seen[node] :]


def resolved_mimics(mimics: Mapping[str, tuple[str, float, float]]) -> tuple[Mimic, ...]:
    """Each as a function of an actuated joint, though it may have named another mimic."""
    done: dict[str, tuple[str, float, float]] = {}
    for first in mimics:
        name, waiting = first, dict[str, None]()
        while name in mimics and name not in done:
            if name in waiting:
                raise ValueError(
                    f"joints mimic each other in a loop: {', '.join(map(repr, waiting))}"
                )
            waiting[name], name = None, mimics[name][0]
        for name in reversed(waiting):
            source, multiplier, offset = mimics[name]
            source, inner, shift = done.get(source, (source, 1.0, 0.0))
            done[name] = source, float(multiplier * inner), float(multiplier * shift + offset)
    return tuple((name, *done[name]) for name in mimics)


def _rounds(parents: np.ndarray) -> np.ndarray:
    """Sklansky's (1960) prefix products, on a forest: (rounds, nodes).

    In round r, a node whose depth has bit r set takes the product that this ancestor holds. Depth d
    needs log₂ d rounds, and the product at one tip alone still needs only d compositions.
    """
    depth, above, rounds = depths(parents), parents, []
    for bit in range(int(depth.max(initial=0)).bit_length()):
        takes = (depth >> bit) & 1 == 1
        rounds.append(np.where(takes, above, NONE))
        above = np.where(takes, above[above], above)
    return np.array(rounds, np.int32).reshape(len(rounds), len(parents))


def carriers(tree: Tree) -> np.ndarray:
    """For each link, the nearest with a moving joint among itself and its ancestors, or NONE."""
    found = np.full(len(tree.parents) + 1, NONE)  # NONE indexes the last
    for link in np.argsort(depths(tree.parents), kind="stable"):
        found[link] = link if tree.sources[link] != NONE else found[tree.parents[link]]
    return found[:-1]


class Plan(NamedTuple):
    """How to find the poses of some links. The *nodes* are those, and the moving links above."""

    kept: np.ndarray  # the links and all their ancestors
    rigid_rounds: np.ndarray  # over `kept`: each origin, seen from the moving link above it
    nodes: np.ndarray  # into `kept`
    rounds: np.ndarray  # over the nodes
    wanted: np.ndarray  # into the nodes
    node_parents: np.ndarray

    @property
    def node_links(self) -> np.ndarray:
        return self.kept[self.nodes]

    def is_above(self) -> np.ndarray:
        """(wanted, nodes): whether the node is the wanted one, or its ancestor."""
        found, at = np.zeros((len(self.wanted), len(self.nodes) + 1), bool), self.wanted
        while (at != NONE).any():
            found[np.arange(len(at)), at] = True
            at = np.where(at == NONE, NONE, self.node_parents[at])
        return found[:, :-1]


@functools.lru_cache(maxsize=256)
def plan_for(tree: Tree, links: tuple[int, ...]) -> Plan:
    parents, moves = np.array(tree.parents), np.array(tree.sources) != NONE
    needed: set[int] = set()
    for link in links:
        while link != NONE and link not in needed:
            needed.add(link)
            link = tree.parents[link]
    kept = np.array(sorted(needed))
    nodes = np.flatnonzero(moves[kept] | np.isin(kept, links))

    def places(chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.where(chosen == NONE, NONE, np.searchsorted(among, chosen)).astype(np.int32)

    rigid_parents = places(np.where(moves[parents[kept]], NONE, parents[kept]), kept)
    moving_parents = np.append(carriers(tree), NONE)[parents[kept[nodes]]]
    node_parents, wanted = (places(x, kept[nodes]) for x in (moving_parents, np.array(links)))
    tables = kept, _rounds(rigid_parents), nodes, _rounds(node_parents), wanted, node_parents
    # JAX remembers how it converted an array, so these must suit either precision as they are.
    return Plan(*(table.astype(np.int32) for table in tables))

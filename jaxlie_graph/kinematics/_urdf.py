"""Reading a robot from ROS's Unified Robot Description Format."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from ..groups import SE3, components
from ..io import Limits, Place, Source, place_of, read_text
from ._robot import Robot
from ._shapes import Capsules, Rounded, Spheres
from ._tree import KINDS, NONE
from ._xml import Element, parse

# Exporters may write a whole file on one line.
_LIMITS = Limits(max_bytes=2**26, max_line_bytes=2**26)
_LARGEST = 1e15  # its square is within float32's range. A limit beyond it stands for none.
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I | re.A)
_XACRO_TAGS = {"macro", "include", "property", "insert_block", "if", "unless", "arg"}
_XACRO_ADVICE = "this is unexpanded xacro; make a URDF of it first, with `xacro FILE > robot.urdf`"
_NEARLY = 1.01  # a capsule may grow by this factor to take in a sphere


class _Joint(NamedTuple):
    element: Element
    name: str
    kind: str
    parent: str
    child: str


class _Capsule(NamedTuple):
    link: str
    start: np.ndarray
    end: np.ndarray  # the start again, for a sphere
    radius: float


def read_urdf(source: Source) -> Robot:
    """A robot, from a path or a file object.

    The root link comes first, and the rest in the order of their joints in the file, as does q.
    Collision spheres, and capsules round cylinders and boxes, become `robot.shapes`. Meshes are
    never opened.

    Raises:
        FormatError: With the line, for a joint that is floating or planar, a loop, a missing link,
            unexpanded xacro, or an XML entity.
    """
    place = place_of(source)
    return _Reader(place).robot(parse(read_text(source, place, _LIMITS), place))


@dataclasses.dataclass(frozen=True)
class _Reader:
    place: Place

    def robot(self, elements: list[Element]) -> Robot:
        top = elements[0]
        unprefixed = [element for element in top.children if element.tag in _XACRO_TAGS]
        for element in [*(x for x in elements if x.tag.startswith("xacro:")), *unprefixed]:
            raise self.place.error(element.line, f"<{element.tag}>: {_XACRO_ADVICE}")
        if top.tag != "robot":
            raise self.place.error(top.line, f"a URDF begins with <robot>, not <{top.tag}>")
        links = self.by_name(top, "link")
        joints = [self.joint(*item, links) for item in self.by_name(top, "joint").items()]
        root = self.root(top, links, joints)
        order = [root, *(joint.child for joint in joints)]
        number = {name: k for k, name in enumerate(order)}
        mimics = self.mimics(joints)
        actuated = [joint for joint in joints if joint.kind != "fixed" and joint.name not in mimics]
        lower, upper, max_speed = self.limits(actuated)
        origins = [self.origin(None), *(self.origin(joint.element) for joint in joints)]
        axes = [np.eye(3)[0], *map(self.axis, joints)]
        shapes, meshed = self.shapes({name: links[name] for name in order})
        try:
            robot = Robot(
                [NONE, *(number[joint.parent] for joint in joints)],
                SE3(np.array(origins)),
                np.array(axes),
                ["fixed", *(joint.kind for joint in joints)],
                links=order,
                parent_joints=["", *(joint.name for joint in joints)],
                mimics=mimics,
                lower=lower,
                upper=upper,
                max_speed=max_speed,
                shapes=shapes,
            )
        except ValueError as error:
            raise self.place.error(None, str(error)) from None
        return robot.replace(meshed_links=meshed)

    # Elements and numbers.

    def text(self, element: Element, key: str, default: str | None = None) -> str:
        found = element.attributes.get(key, "").strip() or default
        if found is None:
            raise self.place.error(element.line, f"<{element.tag}> needs the attribute {key!r}")
        if "${" in found or "$(" in found:
            raise self.place.error(element.line, f"{key}={found[:80]!r}: {_XACRO_ADVICE}")
        return found

    def child(self, element: Element | None, tag: str) -> Element:
        """The only one, or a blank in its place."""
        found = element.all(tag) if element else []
        if element and len(found) > 1 and any(x.attributes != found[0].attributes for x in found):
            self.place.warn(
                np.array([found[1].line]), f"only the first <{tag}> of a <{element.tag}> counts"
            )
        return found[0] if found else Element(tag, {}, element.line if element else 0, [])

    def numbers(
        self,
        element: Element,
        key: str,
        count: int,
        default: str | None = None,
        is_limit: bool = False,
    ) -> np.ndarray:
        words = (given := self.text(element, key, default)).split()
        if len(words) == count and all(map(_NUMBER.fullmatch, words)):
            found = np.array(list(map(float, words)))
            if is_limit or (np.abs(found) < _LARGEST).all():
                return np.where(np.abs(found) < _LARGEST, found, np.copysign(np.inf, found))
        expected = "a finite number" if count == 1 else f"{count} finite numbers, parted by spaces"
        raise self.place.error(
            element.line, f"<{element.tag}> needs {key} to be {expected}, got {given[:80]!r}"
        )

    def by_name(self, top: Element, tag: str) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for element in top.all(tag):
            first = found.setdefault(name := self.text(element, "name"), element)
            if first is not element:
                raise self.place.error(
                    element.line, f"the {tag} {name!r} is also on line {first.line}"
                )
        return found

    def origin(self, element: Element | None) -> np.ndarray:
        """As SE3 stores it."""
        origin = self.child(element, "origin")
        if "quat_xyzw" not in origin.attributes:
            half = 0.5 * self.numbers(origin, "rpy", 3, "0 0 0")
            (cr, cp, cy), (sr, sp, sy) = np.cos(half), np.sin(half)
            turn = [
                cr * cp * cy + sr * sp * sy,
                sr * cp * cy - cr * sp * sy,
                cr * sp * cy + sr * cp * sy,
                cr * cp * sy - sr * sp * cy,
            ]
        elif "rpy" in origin.attributes:
            raise self.place.error(origin.line, "<origin> has both rpy and quat_xyzw")
        else:
            turn = np.roll(self.unit(origin, "quat_xyzw", 4), 1).tolist()
        return np.r_[turn, self.numbers(origin, "xyz", 3, "0 0 0")]

    def unit(
        self, element: Element, key: str, count: int, default: str | None = None, of: str = ""
    ) -> np.ndarray:
        vector = self.numbers(element, key, count, default)
        if np.abs(vector).max() < 1 / _LARGEST:
            raise self.place.error(element.line, f"<{element.tag}>{of} has a zero {key}")
        return vector / np.linalg.norm(vector)

    # The tree.

    def joint(self, name: str, element: Element, links: dict[str, Element]) -> _Joint:
        kind = self.text(element, "type")
        if kind not in KINDS:
            hint = "; remove it, and give factors an SE3 variable as `base`" * (kind == "floating")
            cause = f"the joint {name!r} is {kind!r}, but we model only {', '.join(KINDS)}"
            raise self.place.error(element.line, cause + hint)
        ends = []
        for role in ("parent", "child"):
            if not element.all(role):
                raise self.place.error(element.line, f"the joint {name!r} has no <{role}> link")
            ends.append(self.text(end := self.child(element, role), "link"))
            if ends[-1] not in links:
                raise self.place.error(
                    end.line, f"the {role} of joint {name!r} is the missing link {ends[-1]!r}"
                )
        return _Joint(element, name, kind, *ends)

    def root(self, top: Element, links: dict[str, Element], joints: list[_Joint]) -> str:
        carried: dict[str, _Joint] = {}
        for joint in joints:
            if (first := carried.setdefault(joint.child, joint)) is not joint:
                raise self.place.error(
                    joint.element.line,
                    f"the link {joint.child!r} is the child of both {first.name!r} and "
                    f"{joint.name!r}: a loop, which a tree cannot hold",
                )
        roots = [name for name in links if name not in carried]
        if len(roots) > 1:
            cause = (
                f"no joints connect the link {roots[1]!r} to {roots[0]!r}, so there are two roots"
            )
            raise self.place.error(links[roots[1]].line, cause)
        if not links:
            raise self.place.error(top.line, "the robot has no link")
        if not roots:
            names = ", ".join(f"{joint.name!r} (to {joint.child!r})" for joint in joints[:8])
            raise self.place.error(None, f"every link is a child, so joints form a loop: {names}")
        return roots[0]

    def axis(self, joint: _Joint) -> np.ndarray:
        if joint.kind == "fixed":
            return np.eye(3)[0]
        return self.unit(
            self.child(joint.element, "axis"), "xyz", 3, "1 0 0", f" of joint {joint.name!r}"
        )

    def mimics(self, joints: list[_Joint]) -> dict[str, tuple[str, float, float]]:
        moving, found = {joint.name for joint in joints if joint.kind != "fixed"}, {}
        for joint in joints:
            if joint.kind == "fixed" or not joint.element.all("mimic"):
                continue
            source = self.text(mimic := self.child(joint.element, "mimic"), "joint")
            if source in moving:
                multiplier, offset = (
                    self.numbers(mimic, "multiplier", 1, "1"),
                    self.numbers(mimic, "offset", 1, "0"),
                )
                found[joint.name] = source, multiplier.item(), offset.item()
            else:
                cause = f"the joint {joint.name!r} mimics {source!r}, which is missing or fixed"
                self.place.doubt(f"line {mimic.line}: {cause}, so it is an actuated joint")
        return found

    def limits(self, joints: list[_Joint]) -> np.ndarray:
        """Lower, upper and speed, (3, joints)."""
        found = np.tile([-np.inf, np.inf, np.inf], (len(joints), 1))
        unlimited, pinned = list[int](), list[int]()
        for row, joint in zip(found, joints, strict=True):
            limit = self.child(joint.element, "limit")
            # Exporters write a speed of zero where they know none.
            row[2] = abs(self.numbers(limit, "velocity", 1, "0", True).item()) or np.inf
            if joint.kind != "continuous" and joint.element.all("limit"):
                row[:2] = [
                    self.numbers(limit, key, 1, "0", True).item() for key in ("lower", "upper")
                ]
                pinned += [limit.line] * (not row[:2].any())
            elif joint.kind != "continuous":
                unlimited.append(joint.element.line)
        self.place.warn(np.array(unlimited), "joints that have no <limit> are unlimited")
        self.place.warn(
            np.array(pinned),
            "joints whose limits are both zero, or left out, cannot move within them",
        )
        return found.T

    # Shapes.

    def shapes(self, links: dict[str, Element]) -> tuple[list[Rounded], list[str]]:
        """Those of the primitives, and the links that have anything else."""
        found, meshed = list[_Capsule](), list[str]()
        for name, link in links.items():
            own = [self.capsule(name, collision) for collision in link.all("collision")]
            found += _without_end_spheres([capsule for capsule in own if capsule is not None])
            meshed += [name] * any(capsule is None for capsule in own)
        shapes: list[Rounded] = []
        if balls := [x for x in found if x.start is x.end]:
            on, centers, _, radii = zip(*balls, strict=True)
            shapes.append(Spheres(np.array(centers), np.array(radii), on))
        if rods := [x for x in found if x.start is not x.end]:
            on, starts, ends, radii = zip(*rods, strict=True)
            shapes.append(Capsules(np.array(starts), np.array(ends), np.array(radii), on))
        return shapes, meshed

    def capsule(self, link: str, collision: Element) -> _Capsule | None:
        """One that holds the whole primitive."""
        solid = next(iter(self.child(collision, "geometry").children), collision)
        if solid.tag not in ("sphere", "cylinder", "capsule", "box"):
            return None
        origin = self.origin(collision)
        if solid.tag == "box":
            sides = np.abs(self.numbers(solid, "size", 3))
            axis, length = int(sides.argmax()), sides.max()
            radius = 0.5 * float(np.linalg.norm(np.delete(sides, axis)))
        else:
            axis, radius = 2, abs(self.numbers(solid, "radius", 1).item())
            length = 0.0 if solid.tag == "sphere" else self.numbers(solid, "length", 1).item()
        center = origin[4:]
        if not length:
            return _Capsule(link, center, center, radius)
        half = 0.5 * length * np.array(components.rotate(list(origin[:4]), np.eye(3)[axis]))
        return _Capsule(link, center - half, center + half, radius)


def _without_end_spheres(shapes: list[_Capsule]) -> list[_Capsule]:
    """URDF has no capsule, so files write a cylinder and two spheres. We need only the first."""
    rods = [shape for shape in shapes if shape.start is not shape.end]
    balls = [shape for shape in shapes if shape.start is shape.end]
    if not rods or not balls:
        return shapes
    ends, radii = np.array([[x.start, x.end] for x in rods]), np.array([x.radius for x in rods])
    kept, grown = [], radii.copy()
    for ball in balls:
        needed = np.linalg.norm(ends - ball.start, axis=-1).min(axis=1) + ball.radius
        k = (needed - _NEARLY * radii).argmin()
        if needed[k] <= _NEARLY * radii[k]:
            grown[k] = max(grown[k], needed[k])
        else:
            kept.append(ball)
    return kept + [rod._replace(radius=r) for rod, r in zip(rods, grown, strict=True)]

"""What a column's name says: its quantity, its axis and its unit, in the spellings of loggers."""

import math
import re
from typing import NamedTuple

_LONGEST_NAME = 120
_BRACKETS = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")
_WORD = re.compile(r"[A-ZΑ-Ω]+(?![a-z])|[A-Z]?[a-zµμω°]+|\d+")
_AXES = {"x": "x", "y": "y", "z": "z", "w": "w"}
_INDICES = {"0": "x", "1": "y", "2": "z"}


def _words(text: str) -> set[str]:
    return set(text.split())


def _spelled(units: dict[float, str]) -> dict[str, float]:
    return {name: size for size, names in units.items() for name in names.split()}


# Each in seconds, metres, radians a second, or metres a second squared; and without punctuation.
_SECONDS = _spelled(
    {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
        1e-6: "us µs μs usec usecs micro micros microsec microsecs microsecond microseconds",
        1e-9: "ns nsec nsecs nano nanos nanosec nanosecs nanosecond nanoseconds",
    }
)
_METRES = _spelled(
    {
        1.0: "m meter meters metre metres",
        1e-2: "cm centimeters centimetres",
        1e-3: "mm millimeters millimetres",
        1e3: "km",
        0.3048: "ft feet",
        0.0254: "inch inches",
    }
)
_RADIANS = _spelled(
    {
        1.0: "rad rads rads1 radsec radps radpers radpersec radians radianss radianspersecond",
        1e-3: "mrad mrads mrads1",
        math.pi / 180: "deg degs degs1 degsec degps degpers degpersec dps ° °s °s1 °sec degrees "
        "degreess degreespersecond",
        math.pi / 180e3: "mdps mdegs",
    }
)
_STANDARD_GRAVITY = 9.80665
_FORCES = _spelled(
    {
        1.0: "ms2 mss mps2 mpss msec2 mpers2",
        1e-2: "cms2 cmss",
        1e-3: "mms2 mmss",
        _STANDARD_GRAVITY: "g gs",
        _STANDARD_GRAVITY / 1e3: "mg",
    }
)
# What no factor converts. As the last word of a name, they make its unit unknown.
_UNCONVERTIBLE = _words("lsb counts adc ticks rpm rps min minutes hours days")


class Quantity(NamedTuple):
    """A vector that a table may hold."""

    prefix: str  # of its roles, as "q" in "qw"
    words: set[str]
    letters: set[str]  # which count only first in a name, or next to the axis
    units: dict[str, float] | None  # None if it has none
    axes: str = "xyz"
    spoilers: frozenset[str] = frozenset()


_RATES = frozenset(_words("vel velocity twist speed rate acc accel acceleration"))
POSITION = Quantity(
    "",
    _words("pos position trans transl translation loc location"),
    _words("p t"),
    _METRES,
    "xyz",
    _RATES,
)
ROTATION = Quantity(
    "q",
    _words("quat quaternion ori orient orientation rot rotation att attitude"),
    _words("q r o"),
    None,
    "wxyz",
    _RATES,
)
GYRO = Quantity(
    "g",
    _words("gyr gyro gyros gyroscope omega ang angular angvel rate rates wm"),
    _words("g w ω"),
    _RADIANS,
    spoilers=frozenset(_words("acc accel acceleration angle")),
)
ACCEL = Quantity(
    "a",
    _words("acc accl accel acceleration accelerometer lin linacc alpha am"),
    _words("a f"),
    _FORCES,
    spoilers=frozenset(_words("ang angular vel velocity free user")),
)
# These are about a quantity, and are not it.
_SPOILERS = _words("bias cov covariance var variance std stddev sigma err error delta diff drift")
_FIRST_SPOILERS = _words("b ba bg bw v d")
# What a column that is only a position may have besides its axis.
_PLAIN = _words("pose field axis world map gt true truth est estimate cam camera body robot odom")
_TIMES = _words("time times stamp stamps timestamp timestamps")
_WEAK_TIMES = _words("t ts epoch elapsed")
_NOT_TIMES = _SPOILERS | _words("dt exposure duration period interval offset relative step")
_ARRIVALS = _words("host system wall recv received arrival log bag")
_COUNTERS = _words("frame frames index idx id seq")
_ENTRY = re.compile(r"(?:r|m|t|p|rot|pose|mat|matrix)?_?([0-4])_?([0-4])")


class Meaning(NamedTuple):
    """Of one column. `role` is such as "t", "frame", "x", "qw", "ax", or "m01" in a matrix."""

    role: str
    doubt: tuple[int, ...]  # of several columns with one role, the least wins
    scale: float | None = None  # to SI; None if no unit is given, and NaN if it is unknown
    stem: tuple[str, ...] = ()  # a time's words, without its unit


def _taken_apart(name: str) -> tuple[list[str], str]:
    """Its words, and what it has in brackets. A number there is a word: an index."""
    name = re.sub(r"[\[(](\d|[xyzwXYZW])[\])]", r"_\1_", name[:_LONGEST_NAME].replace("²", "2"))
    words = _WORD.findall(_BRACKETS.sub("_", name))
    return [word.lower() for word in words], " ".join(_BRACKETS.findall(name)).lower()


def _without_unit(
    words: list[str], bracket: str, units: dict[str, float]
) -> tuple[list[str], float | None]:
    if inside := re.findall(r"[^\W_]+|°", bracket):
        if (whole := "".join(inside)) in units:
            return words, units[whole]
        # As in "(ns since epoch)".
        is_phrase = re.fullmatch(r"\w+( [a-z]{2,})+", bracket) and "per" not in inside
        return words, next((units[x] for x in inside if is_phrase and x in units), math.nan)
    for length in (4, 3, 2, 1):
        for start in range(len(words) - length, 0, -1):
            unit, rest = "".join(words[start : start + length]), words[start + length :]
            # A single letter is a unit only at the very end; before the axis it names a frame.
            if unit in units and (not rest or (len(rest) == 1 and len(unit) > 1)):
                return [*words[:start], *rest], units[unit]
    return words, math.nan if words and words[-1] in _UNCONVERTIBLE else None


def _time(words: list[str], bracket: str) -> Meaning | None:
    glued = re.fullmatch(r"(time|timestamp|stamp|ts|t)([mun]?s|[mun]?secs?)", words[-1])
    if glued and words[-1] not in _TIMES | _WEAK_TIMES:
        words = [*words[:-1], *glued.groups()]
    units = [word for word in words if word in _SECONDS]
    stem = tuple(word for word in words if word not in _SECONDS)
    is_named, is_hinted = not _TIMES.isdisjoint(stem), not _WEAK_TIMES.isdisjoint(stem)
    is_only_a_unit = units and set(stem) <= {"tv", "header"} and words != ["s"]
    if _NOT_TIMES & {*stem} or {*_AXES} & {*stem} or not (is_named or is_hinted or is_only_a_unit):
        return None
    scale = _without_unit(words, bracket, _SECONDS)[1]
    scale = _SECONDS[units[0]] if scale is None and units else scale
    # Loggers list when a message arrived, and then the stamp that it carries, as ROS's header does.
    is_arrival = not _ARRIVALS.isdisjoint(stem)
    doubt = "header" not in stem, is_arrival, is_hinted and not is_named, len(stem)
    return Meaning("t", doubt, scale, stem)


def _component(words: list[str], bracket: str, quantity: Quantity) -> Meaning | None:
    names, scale = quantity.words | quantity.letters, None
    parts: list[str] = []
    for word in words:  # as in "accx" and "xgyro"
        if word[:-1] in names and word[-1] in quantity.axes and word not in names:
            parts += [word[:-1], word[-1]]
        else:
            parts += (
                [word[1:], word[0]] if word[1:] in quantity.words and word[0] in "xyzw" else [word]
            )
    if quantity.units is not None:
        parts, scale = _without_unit(parts, bracket, quantity.units)
    parts = [word for word in parts if word != "axis"]
    axes = {x: x for x in quantity.axes} | (_INDICES if quantity.units and len(parts) > 1 else {})
    places = [k for k, word in enumerate(parts) if word in axes]
    if not places or parts[0] in _FIRST_SPOILERS or (_SPOILERS | quantity.spoilers) & {*parts}:
        return None
    at = max(places, key=lambda k: (parts[k] in _AXES, k))
    rest, before = [*parts[:at], *parts[at + 1 :]], parts[at - 1 : at]
    is_long = not quantity.words.isdisjoint(rest)
    # In p_RS_R_x the first letter is the quantity, and the later ones are frames.
    letters = rest[:1] if rest and len(rest[0]) == 1 else before
    is_plain = quantity is POSITION and set(rest) <= _PLAIN and parts[at] in _AXES
    is_plain |= parts == ["w"] and quantity is ROTATION
    is_plain |= not rest and scale is not None and not math.isnan(scale)  # as in "x (deg/s)"
    if not (is_long or is_plain or quantity.letters & {*letters}):
        return None
    if not is_long and parts[at] in _INDICES and quantity is POSITION and len(rest) > 1:
        return None
    return Meaning(quantity.prefix + axes[parts[at]], (len(set(rest) - names - _PLAIN),), scale)


def meaning_of(name: str, quantities: tuple[Quantity, ...]) -> Meaning | None:
    words, bracket = _taken_apart(name)
    if not words:
        return None
    if POSITION in quantities and (entry := _ENTRY.fullmatch("_".join(words))):
        return Meaning(f"m{entry[1]}{entry[2]}", ())
    found = [meaning for each in quantities if (meaning := _component(words, bracket, each))]
    if found:
        found.sort(key=lambda meaning: meaning.doubt)
        return found[0] if len(found) == 1 or found[0].doubt < found[1].doubt else None
    if set(words) <= _COUNTERS | {"number", "num", "no"} and _COUNTERS & {*words}:
        return Meaning("frame", ("frame" not in words, len(words)))
    return _time(words, bracket)


def quantities_in(text: str, quantities: tuple[Quantity, ...]) -> list[str]:
    """The prefixes of those that a comment speaks of by name, in the order of first mention."""
    words = [word.lower() for word in _WORD.findall(text)]
    return list(dict.fromkeys(q.prefix for word in words for q in quantities if word in q.words))

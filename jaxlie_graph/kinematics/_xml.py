"""XML as a tree whose elements know their lines, with nothing in it that can expand."""

import dataclasses
import re
from typing import Any, NoReturn
from xml.parsers import expat

from ..io import Place

# ROS's parser takes "--" inside a comment, and space before the declaration. Strict XML does not.
_PASSED_OVER = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s[^>]*(?:>|\Z)", re.DOTALL)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"]

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]


def parse(text: str, place: Place) -> list[Element]:
    """Every element, in the order of the file, so the root is first."""
    parser, every, open_ones = expat.ParserCreate(), list[Element](), list[Element]()

    def begin(tag: str, attributes: dict[str, str]) -> None:
        every.append(Element(tag, attributes, parser.CurrentLineNumber, []))
        if open_ones:
            open_ones[-1].children.append(every[-1])
        open_ones.append(every[-1])

    def refuse(name: str, *_: Any) -> NoReturn:
        raise place.error(
            parser.CurrentLineNumber,
            f"the DOCTYPE declares the entity or default {name!r}; those can expand without bound, "
            "so write its value out",
        )

    parser.StartElementHandler, parser.EndElementHandler = begin, lambda _: open_ones.pop()
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(_PASSED_OVER.sub(lambda found: "\n" * found[0].count("\n"), text), True)
    except expat.ExpatError as error:
        raise place.error(error.lineno, f"broken XML: {expat.ErrorString(error.code)}") from None
    except UnicodeError as error:
        raise place.error(None, f"broken XML: {error}") from None
    return every

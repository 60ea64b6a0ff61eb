"""The commands and their flags."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from ..initialization import METHODS
from ..io import FORMATS, REFINABLE, USUALLY_REFINED, Limits
from ..version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _at_least(least: float, kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not least <= kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be finite and at least {least}, got {text}")
        return kind(text)

    return number


def _refined(text: str) -> tuple[str, ...]:
    names = () if text == "none" else tuple(text.replace("-", "_").split(","))
    if not set(names) <= set(REFINABLE):
        raise argparse.ArgumentTypeError(f"must be none, or some of {','.join(REFINABLE)}")
    return names


def _add_format(add: Callable[..., Any], prefix: str = "") -> None:
    add(f"--{prefix}format", choices=FORMATS, help="default: recognised from the content")
    add(
        f"--{prefix}columns",
        metavar="LIST",
        help="of a trajectory, in place of its header: such as 't[ms],-,x,y,z,qx,qy,qz,qw', or for "
        "only some, 'Zeit=t[ms]'",
    )


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", help="a file, a COLMAP model's folder, or - for standard input"
    )
    add = command.add_argument_group("reading").add_argument
    add(
        "--refine",
        type=_refined,
        default=USUALLY_REFINED,
        metavar="LIST",
        help=f"what moves in a COLMAP model besides poses and points: none, or some of "
        f"{', '.join(REFINABLE)} (default: {','.join(USUALLY_REFINED)})",
    )
    _add_format(add)
    add(
        "--error",
        choices=("log", "g2o"),
        default="log",
        help="what the information weights (default: log)",
    )
    add("--skip-unknown", action="store_true", help="skip lines with unknown tags")
    add(
        "--default-information",
        type=_at_least(0, float),
        metavar="W",
        help="W times the identity, for edges with none",
    )
    add(
        "--edge2-order",
        choices=("auto", "toro", "g2o"),
        default="auto",
        help="of the information in EDGE2 records",
    )
    add("--equiv", choices=("merge", "ignore"), default="merge", help="what EQUIV records do")
    add("--separate-point-ids", action="store_true", help="let points reuse the ids of poses")
    for name, value in vars(Limits()).items():
        add(
            f"--{name.replace('_', '-')}",
            type=_at_least(1, int),
            default=value,
            metavar="N",
            help=f"default: {value:,}",
        )


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        prog="jaxlie-graph", description="Solve pose graphs, SLAM and bundle adjustment problems."
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    solve = commands.add_parser("solve", help="find the optimum of a problem")
    _add_reading(solve)
    add = solve.add_argument
    add("-o", "--output", metavar="OUT", help="write the result, in the format of its extension")
    add("--plot", metavar="PNG", help="save a picture of before and after")
    add("--json", action="store_true", help="print the report as one JSON object")
    add(
        "--init",
        choices=("auto", "file", *METHODS),
        default="auto",
        help="the initial guess (default: the best)",
    )
    add("--robust", action="store_true", help="find and reject false loop closures")
    add("--drop-rejected", action="store_true", help="with --robust, leave them out of OUT")
    add(
        "--method",
        choices=("lm", "dogleg", "gn"),
        default="lm",
        help="default: Levenberg-Marquardt",
    )
    add(
        "--linear-solver",
        choices=("auto", "native", "xla", "dense", "cg"),
        default="auto",
        help="default: sparse Cholesky",
    )
    add("--max-iterations", type=_at_least(0, int), default=100, metavar="N", help="default: 100")
    add(
        "--tolerance",
        type=_at_least(0, float),
        default=1e-6,
        help="relative decrease of the cost (default: 1e-6)",
    )
    add(
        "--max-factor-bytes",
        type=_at_least(1, int),
        metavar="N",
        help="default: half of the memory",
    )

    info = commands.add_parser("info", help="describe a file")
    _add_reading(info)
    info.add_argument("--json", action="store_true", help="print one JSON object")

    convert = commands.add_parser("convert", help="write a file in another format")
    _add_reading(convert)
    convert.add_argument(
        "output", metavar="OUT", help="its extension picks the format; - for standard output"
    )
    for command in (solve, convert):
        command.add_argument("--output-format", choices=FORMATS, help="default: from the extension")

    compare = commands.add_parser("compare", help="measure a trajectory's error against the truth")
    add = compare.add_argument
    add("estimate", metavar="ESTIMATE", help="a trajectory, or any file with poses")
    add("truth", metavar="TRUTH", help="the same; poses pair by name, time, id or row")
    _add_format(add)
    _add_format(add, "truth-")
    add(
        "--alignment",
        choices=("se", "sim", "none"),
        default="se",
        help="rigid, with scale too, or none (default: se)",
    )
    add(
        "--delta",
        type=_at_least(1, int),
        default=1,
        metavar="N",
        help="the relative error is over motions of this many poses (default: 1)",
    )
    add(
        "--max-gap",
        type=_at_least(0, float),
        default=0.01,
        metavar="SECONDS",
        help="between times that pair (default: 0.01)",
    )
    add("--plot", metavar="PNG", help="save a picture of both, and of the errors")
    add("--json", action="store_true", help="print one JSON object")

    demo = commands.add_parser("demo", help="solve a generated graph and save its picture")
    demo.add_argument("--plot", metavar="PNG", help="default: demo.png")
    return main

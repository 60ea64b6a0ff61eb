"""The public names and signatures, so that a break shows; and the order of the layers.

After adding to the interface, run this file as a script to rewrite interface.txt.
"""

import ast
import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jaxlie_graph as jg

LISTING = Path(__file__).with_name("interface.txt")
LAYERS = [
    {"_arrays", "_version"},
    {"groups", "native"},
    {"linear"},
    {"graph"},
    {"factors"},
    {"solver"},
    {"estimation"},
    {"io", "metrics"},
    {"simulate", "plot"},
    {"builder"},
    {"cli"},
    {"__main__", "__init__"},
]


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if p.name not in ("self", "cls") and not p.name.startswith("_")
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxlie_graph")]
    inherited = {key for base in ours[1:] if base.__name__ in jg.__all__ for key in dir(base)}
    names = {key for base in ours for key in [*vars(base), *inspect.get_annotations(base)]}
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for key in sorted(key for key in names - inherited if not key.startswith("_")):
        is_method = key not in fields and inspect.isroutine(getattr(cls, key, None))
        yield f"{name}.{key}" + (signature(getattr(cls, key)) if is_method else "")


def describe(prefix, module):
    for key in sorted(module.__all__):
        name, value = f"{prefix}.{key}", getattr(module, key)
        if inspect.ismodule(value):
            yield from describe(name, value)
        elif inspect.isclass(value):
            yield name + ("" if issubclass(value, Exception | enum.Enum) else signature(value))
            yield from members(name, value)
        else:
            yield name + (signature(value) if callable(value) else "")


def listing():
    from jaxlie_graph.cli._arguments import parser

    lines = [*describe("jg", jg), *describe("jg.plot", jg.plot)]
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        lines += [
            f"jaxlie-graph {name} {flag}" for a in command._actions for flag in a.option_strings
        ]
    return lines


def test_the_public_interface_is_as_listed():
    assert listing() == LISTING.read_text().splitlines()


def test_the_api_page_names_everything_public():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text()
    assert [n for n in jg.__all__ if not re.search(rf"`{n}\b", page)] == ["__version__"]


def test_imports_only_go_down():
    root = Path(jg.__file__).parent
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                assert all(level[target] < level[parts[0]] for target in targets), (path, targets)


if __name__ == "__main__":
    LISTING.write_text("\n".join(listing()) + "\n")

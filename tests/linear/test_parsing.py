"""The kernel's reader of numbers, against Python's. The sanitizers run this folder."""

import numpy as np
import pytest
from helpers import needs_kernel

from jaxlie_graph import native

pytestmark = needs_kernel


def test_the_kernel_rounds_as_python_does():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000)
    fields = [
        form % x for x in numbers.tolist() for form in ("%r", "%.6f", "%+.3e", "%.15g", "%.25E")
    ]
    fields += [
        "-0",
        ".5",
        "5.",
        "1e-320",
        "1e999",
        "9007199254740993",
        "0." + "0" * 40 + "7",
        "1e23",
    ]
    wholes, reals = native.parse_rows([f" {k}\t{x} " for k, x in enumerate(fields)], 1, 1)
    assert wholes.ravel().tolist() == list(range(len(fields)))
    assert reals.tobytes() == np.array(list(map(float, fields))).tobytes()


@pytest.mark.parametrize(
    "line",
    [
        "1",
        "1 2 3",
        "1.0 2",
        "-1 2",
        "9" * 20 + " 2",
        "1 .",
        "1 1e",
        "1 +-2",
        "1 2x",
        "1 nan",
        "1 2,5",
        "1 2\0 3",
    ],
)
def test_the_kernel_leaves_anything_unusual(line):
    assert native.parse_rows(["1 2.000", line], 1, 1) is None
    assert native.parse_rows([line, "1 2.000"], 1, 1) is None

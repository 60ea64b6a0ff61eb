"""The kernel's machine code against its interpreter, bit for bit, on random tables."""

import numpy as np
import pytest
from helpers import needs_kernel

from jaxlie_graph import native
from jaxlie_graph.rows._nodes import OPS

pytestmark = needs_kernel

# As in native/src/tape_code.h, where the compiler's own operations follow the recorded ones.
CODES = {name: k for k, name in enumerate(OPS)}
FUSED, GUARD, COPY = range(len(OPS), len(OPS) + 4), len(OPS) + 4, len(OPS) + 5
STRAIGHT = [*range(CODES["neg"], CODES["floor"]), *range(CODES["add"], CODES["atan2"])]
STRAIGHT += [CODES["neg_add"], CODES["select"], *FUSED, *FUSED, GUARD, COPY]
SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]


def results_of(code, rows, repeat_from=None):
    """Register 0 is the guard, 1 holds the number 3, and the inputs follow. Two more are spare."""
    width, dtype = rows.shape[1], rows.dtype
    counter = width + 2
    if repeat_from is not None:
        end = [CODES["end"], counter, 1, len(code) - repeat_from + 1, 0]
        code = [*code[:repeat_from], [CODES["loop"], counter, 0, 0, 0], *code[repeat_from:], end]
    header = [1, width, width, width + 4, 1, len(code), 0, len(code)]
    three, results = np.array([3], dtype).view(np.int32), 2 + np.arange(width)
    table = np.concatenate([header, three, results, np.ravel(code), [0]]).astype(np.int32)
    return native.tape_runner(table, width, dtype)(rows)


def apart(code, width):
    """An instruction with no machine code after each one leaves the interpreter no run."""
    return [i for one in code for i in (one, [CODES["floor"], width + 3, 1, 0, 0])]


def random_code(rng, width, length):
    def instruction():
        op = CODES["rint"] if rng.random() < 0.01 else rng.choice(STRAIGHT)
        target, *operands = 2 + rng.integers([width // 2, width, width, width])
        if op == CODES["copysign"]:  # from an input, since a computed NaN may have either sign
            operands[1] = width + 1
        return [op, 0 if op == GUARD else target, *operands]

    return [instruction() for _ in range(length)]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("count", [3, 40, 700])  # rows, for each width of a strip
def test_machine_code_rounds_as_the_interpreter_does(dtype, count):
    rng, finite = np.random.default_rng(count), []
    for _ in range(60):
        width, length = rng.choice([4, 14, 60]), rng.choice([2, 10, 150])
        rows = rng.normal(size=(count, width))
        rows = np.where(rng.random(rows.shape) < 0.05, rng.choice(SPECIAL, rows.shape), rows)
        code, rows = random_code(rng, width, length), rows.astype(dtype)
        first = rng.integers(length) if rng.random() < 0.3 else None
        found = results_of(code, rows, first)
        expected = results_of(apart(code, width), rows, first and 2 * first)
        np.testing.assert_array_equal(found, expected)
        is_number = ~np.isnan(expected)
        np.testing.assert_array_equal(np.signbit(found)[is_number], np.signbit(expected)[is_number])
        finite.append(np.isfinite(expected[:, : width // 2]).mean())
    assert np.mean(finite) > 0.5


NUMPY = {"max": np.maximum, "min": np.minimum, "copysign": np.copysign}
NUMPY |= {"lt": np.less, "le": np.less_equal, "eq": np.equal}


@pytest.mark.parametrize("name", NUMPY)
def test_special_values_meet_in_a_run(name):
    a, b = np.array(np.meshgrid(SPECIAL, SPECIAL)).reshape(2, -1)
    code = [[CODES[name], 2, 2, 3, 0], [COPY, 3, 2, 0, 0]]
    found, expected = (results_of(x, np.c_[a, b]) for x in (code, apart(code, 2)))
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(*(np.signbit(x[x == 0]) for x in (found, expected)))
    np.testing.assert_array_equal(found[:, 1], NUMPY[name](a, b))

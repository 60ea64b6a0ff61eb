"""`Tree.reduce` on a tree that has been solved and edited, against dense algebra."""

import numpy as np
import pytest
from helpers import close, needs_kernel

from jaxlie_graph.online._model import new_tree
from jaxlie_graph.online._tree import Limits

LIMITS = Limits(np.inf, np.inf, 0.0)
SIZE = 2


class Mirrored:
    """A tree, and its factors as rows of [Jacobian | error]."""

    def __init__(self, count, rng):
        self.tree, self.count, self.rng, self.factors = new_tree(), count, rng, {}

    def put(self, handle, variables):
        variables, width = np.array(variables, np.int64), SIZE * len(variables)
        error, jacobian = self.rng.normal(size=3), self.rng.normal(size=(3, width))
        row, sizes = np.r_[1.0, 0.0, error, jacobian.ravel()][None], np.full(len(variables), SIZE)
        self.tree.put(np.array([handle]), variables[None], sizes, 3, False, row, LIMITS)
        spread = jacobian @ np.eye(SIZE * self.count)[entries(variables)]
        self.factors[handle] = variables, np.c_[spread, error]

    def gram(self, handles):
        rows = np.vstack([self.factors[handle][1] for handle in handles])
        return rows.T @ rows

    def reduce(self, leaving):
        handles = [k for k, (on, _) in self.factors.items() if np.isin(on, leaving).any()]
        involved = np.concatenate([self.factors[k][0] for k in handles])
        kept = self.rng.permutation(np.setdiff1d(involved, leaving))
        sizes = np.full(len(kept), SIZE)
        return self.tree.reduce(np.array(handles), kept, sizes, LIMITS), kept, self.gram(handles)


def entries(variables):
    return (SIZE * np.asarray(variables)[:, None] + np.arange(SIZE)).ravel()


def grown(count, rng, reach):
    mirrored = Mirrored(count, rng)
    for k in range(count):
        mirrored.tree.commit()
        mirrored.put(3 * k, [k])
        for handle in (3 * k + 1, 3 * k + 2) if k and rng.random() < 0.95 + (reach == 1) else ():
            mirrored.put(handle, [rng.integers(max(k - reach, 0), k), k])
        assert mirrored.tree.solve(LIMITS).free is None
    return mirrored


def test_reduce_is_the_schur_complement_and_leaves_the_tree_as_it_was(tree):
    rng, count, reused = np.random.default_rng(0), 24, 0
    for _ in range(20):
        mirrored = grown(count, rng, reach=rng.choice([1, 3, 12]))
        fixed = rng.choice(count, rng.integers(3), replace=False)
        mirrored.tree.reset(fixed, fixed=True)
        mirrored.tree.solve(LIMITS)
        for handle in rng.choice(list(mirrored.factors), rng.integers(3)):
            mirrored.put(handle, mirrored.factors[handle][0])
        leaving = np.flatnonzero(rng.random(count - 4) < rng.choice([0.5, 0.9, 1.0]))

        reduced, kept, gram = mirrored.reduce(leaving)
        gone, rest = entries(np.setdiff1d(leaving, fixed)), np.r_[entries(kept), -1]
        following = -np.linalg.solve(gram[np.ix_(gone, gone)], gram[np.ix_(gone, rest)])
        expected = gram[np.ix_(rest, rest)] + gram[np.ix_(rest, gone)] @ following
        close(reduced.information, expected[:-1, :-1])
        close(reduced.gradient, expected[:-1, -1])
        close(reduced.diagonal, gram.diagonal()[rest[:-1]])
        close(reduced.explained, (gram[-1, -1] - expected[-1, -1]) / 2)
        close(reduced.log_determinant, np.linalg.slogdet(gram[np.ix_(gone, gone)])[1])
        assert reduced.unknowns == len(gone)
        reused += len(gone) // SIZE - reduced.eliminated

        motions, every = np.zeros((SIZE * count, 2)), np.arange(count)
        motions[rest[:-1]] = rng.normal(size=(len(rest) - 1, 2))
        mirrored.tree.carry(every, SIZE * every, motions)
        close(motions[gone], following[:, :-1] @ motions[rest[:-1]])

        assert mirrored.tree.solve(LIMITS).free is None
        free, gram = entries(np.setdiff1d(every, fixed)), mirrored.gram(mirrored.factors)
        steps = mirrored.tree.steps(every, SIZE).ravel()
        close(steps[free], -np.linalg.solve(gram[np.ix_(free, free)], gram[free, -1]))
    assert (reused > 50) == (type(mirrored.tree).__name__ == "NativeTree")


@needs_kernel
@pytest.mark.parametrize(("changed", "eliminated"), [(None, 0), (90, 10), (150, 0)])
def test_the_kernel_eliminates_only_what_has_changed_since_the_last_solve(changed, eliminated):
    mirrored = grown(200, np.random.default_rng(1), reach=1)
    if changed:
        mirrored.put(3 * changed, [changed])
    assert mirrored.reduce(np.arange(100))[0].eliminated == eliminated

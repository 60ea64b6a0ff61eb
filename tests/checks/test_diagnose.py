"""What `diagnose` and `anchor` find."""

import numpy as np

import jaxlie_graph as jg

pose, point = jg.Var("pose"), jg.Var("point")


def test_diagnosis():
    x = jg.Var("x")
    edges = jg.between(x[[0, 1, 0, 3]], x[[1, 2, 2, 4]], [1, 2, 0, 3])
    graph, values = jg.Graph([edges], [x[0]]), {"x": np.zeros(6)}
    found = jg.diagnose(graph, values, largest=2)
    assert [c["x"].tolist() for c in found.components] == [[0, 1, 2], [3, 4]]
    assert (found.unanchored, found.untouched["x"].tolist()) == ([1], [5])
    assert [(e.row, e.squared_error) for e in found.largest] == [(3, 9), (1, 4)]
    assert "x[30, 40]" in found.report({"x": 10 * np.arange(6)})
    assert jg.diagnose(jg.Graph([edges], [x[[0, 3]]]), values).chi_squared_per_dof == 14
    broken = jg.diagnose(graph, {"x": np.array([0, np.nan, 0, 0, 0, 0])})
    assert [e.row for e in broken.non_finite] == [0, 1]


def test_anchoring():
    edges = jg.between(pose[[0, 3, 5]], pose[[1, 2, 4]], jg.SE2.identity(3))
    graph = jg.Graph([edges, jg.prior(pose[5], jg.SE2.identity())], [pose[1]])
    assert jg.anchor(graph, {"pose": jg.SE2.identity(7)}).fixed[0].index.tolist() == [1, 2]

"""The builder's storage: nodes and factors that come and go, as rows of NumPy tables."""

from ._beliefs import Belief, Parts, Pool, Runs, parts_of_runs, runs_of
from ._factors import FIRST_BELIEF_HANDLE, ROW_BITS, ROW_MASK, FactorTable, FactorTables
from ._gaussians import as_beliefs, as_factor, is_plain_belief, on_no_nodes
from ._layout import RowLayout, with_room
from ._nodes import NodeTable, NodeType, on_host

__all__ = [
    "FIRST_BELIEF_HANDLE",
    "ROW_BITS",
    "ROW_MASK",
    "Belief",
    "FactorTable",
    "FactorTables",
    "NodeTable",
    "NodeType",
    "Parts",
    "Pool",
    "RowLayout",
    "Runs",
    "as_beliefs",
    "as_factor",
    "is_plain_belief",
    "on_host",
    "on_no_nodes",
    "parts_of_runs",
    "runs_of",
    "with_room",
]

"""The methods of `FactorGraph` that add factors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import factors, imu
from ..arrays import ArrayLike, PyTree
from ..graph import Energy, Equality, Factor, Inequality, bounds
from ..store import NodeType
from ._locking import locked
from ._measurements import (
    array_type,
    as_measured,
    as_states,
    dimension_of,
    inverse_depth_type,
    pose_type,
    require_row_axis,
    state_type,
    type_measured,
)
from ._nodes import IdTable, id_table
from ._store import Store, with_noise

Constructor = Callable[..., Factor]


@locked
class AddsFactors:
    _store: Store

    def _add(
        self,
        make: Constructor,
        table: IdTable,
        types: Sequence[NodeType],
        measured: PyTree,
        information: ArrayLike,
        options: dict[str, Any],
    ) -> np.ndarray:
        options = with_noise(information, options)
        return self._store.add_measured(make, table, types, as_measured(measured), options)

    def _add_states(
        self, make: Constructor, table: IdTable, value: PyTree, node_type: Any, *rest: Any
    ) -> np.ndarray:
        """A factor whose measurement has the type of its nodes."""
        held = self._store.nodes.first_type(table.rows)
        states = as_states(value, held, node_type)
        types = [type_measured(states, table, held)] * len(table.rows[0])
        added = self._add(make, table, types, states, *rest)
        self._store.nodes.note_type(types[0], value)
        return added

    def _types_seen(self, table: IdTable, dimension: int) -> list[NodeType]:
        """A pose and a point, unless the first row's existing nodes have other types."""
        usual = zip(table.rows[0], (pose_type(dimension), array_type(dimension)), strict=False)
        return [self._store.nodes.types.get(id_, kind) for id_, kind in usual]

    def _camera_and_point(self, table: IdTable, inverse_depth: bool) -> list[NodeType]:
        camera, point = self._types_seen(table, 3)
        held = self._store.nodes.first_type([row[1:2] for row in table.rows])
        return [camera, inverse_depth_type() if inverse_depth else held or point]

    def _pose_or_state(self, table: IdTable, dimension: int) -> NodeType:
        """A pose, unless the first row's observer is an inertial state."""
        held = self._store.nodes.types.get(table.rows[0][0])
        return state_type() if held == state_type() else pose_type(dimension)

    def _dimension_held(self, table: IdTable) -> int | None:
        held = self._store.nodes.first_type(table.rows)
        if held is None:
            return None
        return getattr(held.blank, "space_dim", None) or held.tangent_size

    def add_prior(
        self,
        ids: Any,
        value: PyTree,
        information: ArrayLike = None,
        *,
        node_type: str | type | None = None,
        **options: Any,
    ) -> np.ndarray:
        """Ids (N,), whose nodes have the type of `value`; see `add_between`."""
        table = id_table(ids, 1)
        return self._add_states(factors.prior, table, value, node_type, information, options)

    def add_between(
        self,
        ids: Any,
        measured: PyTree,
        information: ArrayLike = None,
        *,
        node_type: str | type | None = None,
        **options: Any,
    ) -> np.ndarray:
        """Ids (N, 2), whose nodes have the type of `measured`: a group, or arrays for points.

        Plain rows of (x, y, θ) are SE2 poses, and rows of (x, y, z, qw, qx, qy, qz) SE3 poses, if
        one of the nodes already is, or with `node_type="SE2"` or `"SE3"`.
        """
        table = id_table(ids, 2)
        return self._add_states(factors.between, table, measured, node_type, information, options)

    def add_position_prior(
        self, ids: Any, measured: ArrayLike, information: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Pose ids (N,), and world positions (N, 2) for SE2 or (N, 3) for SE3."""
        table = id_table(ids, 1)
        types = self._types_seen(table, dimension_of(measured, table))
        return self._add(factors.position_prior, table, types, measured, information, options)

    def add_pose_point(
        self, ids: Any, measured: ArrayLike, information: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Ids (N, 2) of a pose and a point, and the point in the pose's frame, (N, 2) or (N, 3)."""
        table = id_table(ids, 2)
        dimension = dimension_of(measured, table)
        types = [self._pose_or_state(table, dimension), array_type(dimension)]
        if self._store.nodes.types.get(table.rows[0][1]) == inverse_depth_type():
            types[1] = inverse_depth_type()
        return self._add(factors.pose_point, table, types, measured, information, options)

    def add_bearing(
        self, ids: Any, measured: ArrayLike, information: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Ids (N, 2) of a pose and a target; angles (N,) for SE2, directions (N, 3) for SE3."""
        table, shape = id_table(ids, 2), np.shape(measured)
        spatial = self._dimension_held(table) == 3 or (len(table.rows) != 3 and shape == (3,))
        require_row_axis(table, shape, (3,) if spatial else ())
        types = self._types_seen(table, 2 + (shape[not table.single :] == (3,)))
        return self._add(factors.bearing, table, types, measured, information, options)

    def add_bearing_range(
        self, ids: Any, measured: ArrayLike, information: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Ids (N, 2) of a pose and a target; measurements (N, 2) for SE2, (N, 4) for SE3."""
        table = id_table(ids, 2)
        types = self._types_seen(table, dimension_of(measured, table, (2, 4)))
        return self._add(factors.bearing_range, table, types, measured, information, options)

    def add_range(
        self, ids: Any, measured: ArrayLike, information: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Ids (N, 2) of a pose and a target, and distances (N,). Some node must tell 2D from 3D."""
        table = id_table(ids, 2)
        if (dimension := self._dimension_held(table)) is None:
            raise ValueError(
                "a range does not tell 2D from 3D; create one of its nodes first, with set_state"
            )
        require_row_axis(table, np.shape(measured), ())
        types = self._types_seen(table, dimension)
        return self._add(factors.range_factor, table, types, measured, information, options)

    def add_reprojection(
        self,
        ids: Any,
        pixels: ArrayLike,
        information: ArrayLike = None,
        *,
        intrinsics: Any = None,
        inverse_depth: bool = False,
        **options: Any,
    ) -> np.ndarray:
        """Ids (N, 2) of a camera and a point, and pixels (N, 2).

        Cameras are SE3 nodes with `intrinsics` given, or else `Camera` nodes made by `set_state`.
        With ids (N, 3), the third is a node of intrinsics, also made by `set_state`. With
        `inverse_depth`, new points are `InverseDepth` nodes.
        """
        calibrating, nodes = np.shape(ids)[-1:] == (3,), self._store.nodes
        table = id_table(ids, 2 + calibrating)
        require_row_axis(table, np.shape(pixels), (2,))
        if not calibrating:
            options = options if intrinsics is None else options | {"intrinsics": intrinsics}
            types = self._camera_and_point(table, inverse_depth)
            return self._add(factors.reprojection, table, types, pixels, information, options)
        if intrinsics is not None:
            raise TypeError("give either intrinsics or a third column of ids, not both")
        model = nodes.common_type(nodes.known([row[2] for row in table.rows]))
        types = [
            self._pose_or_state(table, 3),
            self._camera_and_point(table, inverse_depth)[1],
            model,
        ]
        return self._add(_calibrating, table, types, pixels, information, options)

    def add_stereo(
        self,
        ids: Any,
        pixels: ArrayLike,
        information: ArrayLike = None,
        *,
        intrinsics: factors.Pinhole,
        baseline: ArrayLike,
        inverse_depth: bool = False,
        **options: Any,
    ) -> np.ndarray:
        """Ids (N, 2) of a rig and a point, and pixels (N, 3): left u, v, and right u.

        See `jg.stereo`. With `inverse_depth`, new points are `InverseDepth` nodes.
        """
        table = id_table(ids, 2)
        require_row_axis(table, np.shape(pixels), (3,))
        types = self._camera_and_point(table, inverse_depth)
        options |= {"intrinsics": intrinsics, "baseline": baseline}
        return self._add(factors.stereo, table, types, pixels, information, options)

    def add_imu(self, ids: Any, motion: imu.Motion, **options: Any) -> np.ndarray:
        """Ids (N, 3) of two SE23 states and a bias; with a fourth column, of a gravity node.

        Add it before other factors on new states, which would make SE3 nodes of them.
        """
        like: list[PyTree] = [state_type().blank, state_type().blank, np.zeros(6)]
        like += [np.array(imu.GRAVITY)] * (np.shape(ids)[-1:] == (4,))

        def make(first: Any, second: Any, bias: Any, *gravity: Any, **rest: Any) -> Factor:
            return imu.factor(first, second, bias, motion, *gravity, **rest)

        return self.add(make, ids, like=like, **options)

    def add_bias_walk(self, ids: Any, motion: imu.Motion, **options: Any) -> np.ndarray:
        """Ids (N, 2) of the biases at the two ends of each motion."""
        return self.add(imu.bias_walk, ids, motion, like=[np.zeros(6)] * 2, **options)

    def add_velocity_prior(
        self, ids: Any, measured: ArrayLike, information: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Ids (N,) of SE23 states, and velocities (N, 3)."""
        table = id_table(ids, 1)
        return self._add(
            factors.velocity_prior, table, [state_type()], measured, information, options
        )

    def add_factor(
        self,
        residual: Callable[..., Any],
        ids: Any,
        *data: PyTree,
        like: Sequence[PyTree] | None = None,
        information: ArrayLike = None,
        **options: Any,
    ) -> np.ndarray:
        """Your own `Factor(residual, variables, *data, **options)`. `like` is as for `add`."""

        def make(*arguments: Any, **rest: Any) -> Factor:
            return Factor(residual, arguments, *data, **rest)

        return self.add(make, ids, like=like, information=information, **options)

    def add(
        self,
        constructor: Constructor,
        ids: Any,
        *data: Any,
        like: Sequence[PyTree] | None = None,
        information: ArrayLike = None,
        **options: Any,
    ) -> np.ndarray:
        """A factor or constraint: `constructor(*variables, *data, **options)`; ids (N, k) or (k,).

        `like` has a state for each column of ids, which gives new nodes their type, and their
        initial guess if no measurement gives one. It may be left out if each column has an
        existing node; `ids` of shape (k,) are then one row.
        """
        table, types = self._table_and_types(ids, like)
        options = with_noise(information, options)
        return self._store.add(
            lambda *rows: constructor(*rows, *data, **options), table, types, like
        )

    def add_equality(
        self,
        function: Callable[..., Any],
        ids: Any,
        *data: PyTree,
        like: Sequence[PyTree] | None = None,
        **options: Any,
    ) -> np.ndarray:
        """`Equality(function, variables, *data, **options)`, with ids and `like` as for `add`."""
        return self._hold(lambda *rows: Equality(function, rows, *data, **options), ids, like)

    def add_inequality(
        self,
        function: Callable[..., Any],
        ids: Any,
        *data: PyTree,
        like: Sequence[PyTree] | None = None,
        **options: Any,
    ) -> np.ndarray:
        """`Inequality(function, variables, *data, **options)`, with ids and `like` as for `add`."""
        return self._hold(lambda *rows: Inequality(function, rows, *data, **options), ids, like)

    def add_energy(
        self,
        function: Callable[..., Any],
        ids: Any,
        *data: PyTree,
        like: Sequence[PyTree] | None = None,
        **options: Any,
    ) -> np.ndarray:
        """`Energy(function, variables, *data, **options)`, with ids and `like` as for `add`."""
        return self._hold(lambda *rows: Energy(function, rows, *data, **options), ids, like)

    def add_bounds(
        self, ids: Any, lower: ArrayLike = None, upper: ArrayLike = None, **options: Any
    ) -> np.ndarray:
        """Ids (N,) of existing array nodes of one type; see `jg.bounds`."""
        table = id_table(ids, 1)
        types = [self._store.nodes.common_type(self._store.nodes.known(ids))]
        return self._store.add_constraint(
            lambda rows: bounds(rows, lower, upper, **options), table, types
        )

    def _hold(
        self, make: Callable[..., Any], ids: Any, like: Sequence[PyTree] | None
    ) -> np.ndarray:
        return self._store.add_constraint(make, *self._table_and_types(ids, like), like)

    def _table_and_types(
        self, ids: Any, like: Sequence[PyTree] | None
    ) -> tuple[IdTable, list[NodeType]]:
        if like is not None:
            return id_table(ids, len(like)), list(map(NodeType.like, like))
        shape = np.shape(ids)
        table = id_table(np.reshape(ids, ()) if shape == (1,) else ids, (1, *shape)[-1])
        return table, [self._column_type(table, k) for k in range(len(table.rows[0]))]

    def _column_type(self, table: IdTable, column: int) -> NodeType:
        held = self._store.nodes.first_type([[row[column]] for row in table.rows])
        if held is None:
            raise ValueError(
                f"node {table.rows[0][column]} is new, so its type is unknown; give like=[…], "
                "with a state for each column of ids, or create it with set_state"
            )
        return held


def _calibrating(camera: Any, point: Any, model: Any, pixels: Any, **options: Any) -> Factor:
    return factors.reprojection(camera, point, pixels, intrinsics=model, **options)

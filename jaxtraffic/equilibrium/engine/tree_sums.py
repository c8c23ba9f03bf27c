"""Loading trips on trees and summing along them, for all classes and origins at once.

The vertices of all trees are listed by depth, and a sum is then one pass over that list. Making the list
takes several times as long as a pass.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._records import Record
from ..arrays import add_at, set_at, take, take_places
from ..levels import LevelBounds, Window, level_bounds, sweep
from ..shortest_paths.graph import PerArcAndUser, PerVertex
from ..vectorize import batch_max, is_vectorized, member_by_member
from . import tuning
from .trees import Trees


class TreeSums(Record):
    """Trees, with the list of their vertices. Roots, and vertices that no tree reaches, are not in it."""

    trees: Trees
    position: Int[Array, "vertex user origin"]  # In the list, or -1.
    above: Int[Array, " entry"]  # The position of each entry's parent.
    levels: LevelBounds

    @staticmethod
    @member_by_member  # The sort is a long loop of tiny steps, which `vmap` would make far slower on a CPU.
    def of(trees: Trees) -> "TreeSums":
        parent, most = trees.parent, trees.graph.num_vertices
        level = _depths(parent, most) - 1
        levels = level_bounds(level, most)
        _, position = take_places(levels[:, 0], jnp.maximum(level, 0), level >= 0)
        position = jnp.where(level < 0, -1, position)
        above = set_at(jnp.full_like(position, -1), position, take(position, parent))
        return TreeSums(trees, position.reshape(trees.in_arcs.shape), above, levels)

    def throughput(self, ending: PerVertex) -> PerVertex:
        """The trips that enter each vertex, given those that end at each. Zero at the roots."""
        return self._accumulate(ending, downward=False)

    def load(self, ending: PerVertex) -> PerArcAndUser:
        """Each class's flow on each arc, given the trips that end at each vertex."""
        return self.trees.arc_flow(self.throughput(ending))

    def route_sums(self, values: PerArcAndUser) -> PerVertex:
        """The sum of `values` along the route to each vertex. The transpose of `load`."""
        return self._accumulate(self.trees.on_ways_in(values), downward=True)

    def _accumulate(self, values: PerVertex, *, downward: bool) -> PerVertex:
        """Solves a triangular system, and is stated as one so that JAX can transpose it."""

        def pull(totals: Array, window: Window) -> Array:
            return window.write(totals, window.read(totals) + _at(totals, window.read(self.above, -1)))

        def push(totals: Array, window: Window) -> Array:
            return add_at(totals, window.read(self.above, -1), window.read(totals))

        def solve(_: Callable[[Array], Array], totals: Array, *, downward: bool) -> Array:
            update, room = pull if downward else push, len(totals)
            return sweep(update, totals, self.levels, room=room, block=_block(room), backward=not downward)

        def system(totals: Array) -> Array:
            return totals - _at(totals, self.above) if downward else add_at(totals, self.above, -totals)

        listed = add_at(jnp.zeros(values.size, values.dtype), self.position, values)
        solves = partial(solve, downward=downward), partial(solve, downward=not downward)
        return _at(lax.custom_linear_solve(system, listed, *solves), self.position)


def _at(totals: Array, position: Array) -> Array:
    return jnp.where(position < 0, 0, take(totals, position))


def _block(room: int) -> int:
    per_list, least, most = tuning.TREE_BLOCKS[is_vectorized()]
    return min(max(room // per_list, least), most, room)


def _depths(parent: Int[Array, " cell"], most: int) -> Int[Array, " cell"]:
    """The number of arcs from each cell's root, by pointer doubling: a round per power of two."""

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        depth, ancestor, reach = state
        return depth + take(depth, ancestor), take(ancestor, ancestor), 2 * reach

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        depth, _, reach = state
        return (batch_max(depth.max()) >= reach) & (reach < most)

    has_parent = parent != jnp.arange(len(parent), dtype=jnp.int32)
    return lax.while_loop(unfinished, double, (has_parent.astype(jnp.int32), parent, jnp.int32(1)))[0]

"""The path model, equations (12) and (13) of the paper, on a given set of paths."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._programs import program
from ...model.cost import finite_or_zero
from ..shortest_paths.graph import ZoneMatrices
from .formulation import ArcValues, CleanSolution, Formulation, ScaledAssignment, Unknowns

PerPath = Float[Array, " path"]
Surcharge = Callable[[Array, Array], Array]
"""From a path's row of the incidence matrix and the link times, to what it adds for each class."""


class Paths(NamedTuple):
    """Paths, then empty rows that keep the shapes the same as more are found."""

    incidence: Float[Array, "path arc"]  # The transpose of the paper's Δ.
    user: Int[Array, " path"]
    origin: Int[Array, " path"]
    destination: Int[Array, " path"]
    present: Bool[Array, " path"]

    @property
    def pair(self) -> tuple[Array, Array, Array]:
        return self.user, self.origin, self.destination


class PathMCP(Formulation):
    """Conditions (12) and (13), for `solve_mcp`.

    `z["flow"]` is the paper's ξ, by path. `z["cost"]` is its τ, by class, origin and destination.

    Attributes:
        paths: Arrays by path: `incidence`, whose first columns are the links; `user`, `origin` and
            `destination`, as positions; and `present`, which is False for rows that are only padding.
    """

    paths: Paths
    surcharge: Surcharge | None

    def F(self, z: Unknowns, tolls: ArrayLike | None = None) -> Unknowns:
        xi, tau = z["flow"], z["cost"]
        gamma = path_costs(self.setting, self.paths, self.surcharge, self._arc_flow(z), self._aligned(tolls))
        d = self.setting.trips(self._least(gamma) if self.setting.has_cross_effects else tau)
        return {
            "flow": gamma - tau[self.paths.pair],  # (12)
            "cost": self._sum_by_pair(xi) - d,  # (13)
        }

    def _arc_flow(self, z: Unknowns) -> ArcValues:
        """f = Δ ξ."""
        users = jnp.arange(len(z["cost"]))
        return (
            jnp.where(users[:, None] == self.paths.user[None, :], z["flow"][None, :], 0)
            @ self.paths.incidence
        )

    def _sum_by_pair(self, values: PerPath) -> ZoneMatrices:
        return jnp.zeros_like(self.z0["cost"]).at[self.paths.pair].add(values)

    def _cheapest(self, gamma: PerPath) -> Bool[Array, " path"]:
        """One open path of least cost for each pair."""
        pair, number = self.paths.pair, jnp.arange(len(gamma))
        gamma = jnp.where(self.upper["flow"] > 0, jax.lax.stop_gradient(gamma), jnp.inf)
        least = jnp.full_like(self.z0["cost"], jnp.inf).at[pair].min(gamma)
        attaining = jnp.where((gamma == least[pair]) & (gamma < jnp.inf), number, -1)
        return number == jnp.full(least.shape, -1).at[pair].max(attaining)[pair]

    def _least(self, gamma: PerPath) -> ZoneMatrices:
        return self._sum_by_pair(jnp.where(self._cheapest(gamma), gamma, 0))

    def _od_cost(self, z: Unknowns) -> ZoneMatrices:
        return z["cost"]

    def _paid(self, z: Unknowns) -> Float[Array, " user"]:
        gamma = path_costs(self.setting, self.paths, self.surcharge, self._arc_flow(z))
        return self._sum_by_pair(z["flow"] * gamma).sum((1, 2))

    def _clean(self, z: Unknowns) -> CleanSolution:
        xi, paths = jnp.where(self._used(z), z["flow"], 0), self.paths
        gamma = path_costs(self.setting, paths, self.surcharge, self._arc_flow(z | {"flow": xi}))
        idle = self._sum_by_pair(xi)[paths.pair] == 0
        free = {"flow": (xi > 0) | (idle & self._cheapest(gamma)), "cost": self.upper["cost"] > 0}
        by_origin = jnp.zeros((*z["cost"].shape[:2], paths.incidence.shape[1]), xi.dtype)
        by_origin = by_origin.at[paths.user, paths.origin].add(xi[:, None] * paths.incidence)
        return CleanSolution({"flow": xi, "cost": self._least(gamma)}, free, jnp.moveaxis(by_origin, -1, 0))


def path_costs(
    setting: ScaledAssignment,
    paths: Paths,
    surcharge: Surcharge | None,
    flow: ArcValues,
    tolls: ArrayLike | None = None,
) -> PerPath:
    """The paper's gamma: Δ' c(f), and the part that is not additive."""
    gamma = paths.incidence @ finite_or_zero(setting.arc_costs(flow, tolls)).T
    if surcharge is not None:
        gamma += surcharges(setting, paths, surcharge, flow)
    return jnp.take_along_axis(gamma, paths.user[:, None], 1)[:, 0]


def surcharges(
    setting: ScaledAssignment, paths: Paths, surcharge: Surcharge, flow: ArcValues
) -> Float[Array, "path user"]:
    links = setting.assignment.graph.num_links
    time = setting.assignment.costs().time(flow.sum(0))[:links]
    # Padding repeats the first path, as the function need not be defined for an empty one.
    uses = jnp.where(paths.present[:, None], paths.incidence, paths.incidence[:1])[:, :links]
    return jax.vmap(surcharge, (0, None))(uses, time)


@program
def cheapest_routes(model: PathMCP, z: Unknowns) -> Bool[Array, "user origin zone arc"]:
    """The arcs of each pair's busiest path, or of a cheapest one if it makes no trips."""
    paths = model.paths
    gamma = path_costs(model.setting, paths, model.surcharge, model._arc_flow(z))
    chosen = model._cheapest(jnp.where(z["flow"] > 0, -z["flow"], gamma))
    taken = jnp.zeros((*z["cost"].shape, paths.incidence.shape[1]), bool)
    return taken.at[paths.pair].max(chosen[:, None] & (paths.incidence > 0))


@program
def start_and_bounds(
    setting: ScaledAssignment, paths: Paths, xi: Float[ArrayLike, " path"], tau: ZoneMatrices
) -> tuple[Unknowns, Unknowns, Unknowns]:
    closed = paths.incidence @ jnp.isinf(setting.assignment.costs().constant).astype(tau.dtype)
    is_open = paths.present & (jnp.take_along_axis(closed, paths.user[:, None], 1)[:, 0] == 0)
    served = jnp.zeros(tau.shape, bool).at[paths.pair].max(is_open)
    # The paper bounds τ at zero, which would let a path that costs nothing carry more than the demand.
    lower = {"flow": jnp.zeros_like(xi), "cost": jnp.where(served, -setting.cost_unit, 0)}
    upper = {
        "flow": jnp.where(is_open, jnp.inf, lower["flow"]),
        "cost": jnp.where(served, jnp.inf, 0 * lower["cost"]),
    }
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), {"flow": xi, "cost": tau}), lower, upper

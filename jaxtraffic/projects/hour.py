"""The floors and ceilings of one hour's traffic. `relaxation.py` gives the argument."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs import hoist, program
from ..equilibrium.assignment import Assignment
from ..equilibrium.batch.solve import solve_batch
from ..equilibrium.result import Equilibrium
from ..equilibrium.surplus import surplus_by_origin
from ..model.classes import UserClass
from ..model.cost import BPR
from ..model.externalities import Externality
from ..model.problem import Problem
from .candidates import Candidates, Choice, Floats
from .link_terms import BlendedCost, link_terms

_CHUNK = 32  # Members in a call of a program, so that batches of all sizes share it.
_ROUGH_GAP, _FEASIBLE = 1e-4, ("converged", "max_steps", "stalled", "dominated")


class Terms(NamedTuple):
    """What a batch of solves gives, in car units times time.

    Attributes:
        planes: The floors and ceilings, but for the consumer surplus. NaN where a solve failed.
        weight: By class, what its costs count for in the blend.
        od_cost: The least costs, divided by that weight.
        unassigned: The trips without a route.
    """

    planes: Floats
    weight: Floats
    od_cost: Floats
    unassigned: Floats


class Hour:
    """The assignments that blend the objective with Beckmann's, for a problem without periods.

    Attributes:
        unit: The objective's worth of one car unit's time.
        most_flow: More than any link carries at any choice.
    """

    def __init__(self, candidates: Candidates, is_welfare: bool):
        self.candidates, problem = candidates, candidates.whole
        self._lay_out_capacities()
        cost, background = problem.cost, problem.background

        def curve(capacity: Array, flow: Array) -> tuple[Array, Array]:
            built = cost.replace(capacity=capacity)
            return built(background + flow), built.integral(background + flow) - built.integral(background)

        self._curve = hoist(curve, background, background)
        self._weigh_classes(Assignment.of(problem, jnp.zeros_like(background)), is_welfare)
        # The marginal cost of a BPR function is BPR too, so it needs no new solver to be compiled.
        self._is_bpr = type(cost) is BPR and not np.any(np.asarray(background))
        blended = BlendedCost(cost, background, background + cost.capacity, jnp.zeros(()))
        self._relaxed = Problem(
            problem.network,
            cost if self._is_bpr else blended,
            problem._demand,
            classes=[UserClass(users.demand, pce=users.pce) for users in problem.classes],
            background=background,
            turns=problem.turns,
        )

    def _lay_out_capacities(self) -> None:
        """Layer j gives each widened link the capacity of those of its projects that the bits of j name."""
        candidates = self.candidates
        widens = candidates.added.T > 0
        most = widens.sum(1).max(initial=0)
        self._sharing = np.argsort(~widens, axis=1, kind="stable")[:, :most]
        self._bits = (np.arange(2**most)[:, None] >> np.arange(most)) % 2 == 1
        self._layers = candidates.capacity(np.zeros((2**most, len(candidates))))
        self._layers[:, candidates.widened] += (
            self._bits @ np.take_along_axis(candidates.added.T, self._sharing, 1).T
        )

    def _weigh_classes(self, assignment: Assignment, is_welfare: bool) -> None:
        """What a car unit of each class pays beside congestion: in B, and in T.

        T is not convex if the classes' car units count differently. So congestion is weighed as for the class
        that counts least, and what the others count for beyond that is charged the time on an empty road.
        """
        self.pce, self._demands = np.asarray(assignment.pce, float), assignment.demands
        problem = self.candidates.whole
        per_car = (np.asarray(assignment.value_of_time, float) if is_welfare else 1) / self.pce
        self.unit = per_car.min()
        self._weight = per_car / self.unit
        cost, background = problem.cost, problem.background
        empty = np.min([cost.replace(capacity=layer)(background) for layer in self._layers[[0, -1]]], 0)
        paid = np.asarray(assignment.link_constant(), float).T
        spent = np.asarray(replace(assignment, own_tolls=(None,) * len(paid)).link_constant(), float).T
        self._is_closed = np.isinf(paid) | np.isinf(empty)
        paid, spent, empty = (np.where(self._is_closed, 0, each) for each in (paid, spent, empty))
        self._selfish = paid
        self._social = (self._weight[:, None] - 1) * empty + self._weight[:, None] * spent * is_welfare
        for harm in priced(problem) if is_welfare else ():
            amount = harm._per_vehicle(jnp.ones_like(background), [str(each.name) for each in problem._users])
            self._social += np.asarray(harm.price * amount) / (self.unit * self.pce[:, None])
        at_no_cost = np.zeros((problem.network.num_zones,) * 2)
        trips = [np.sum(each(at_no_cost) if callable(each) else np.asarray(each)) for each in self._demands]
        self.most_flow = 2 * self.pce @ np.array(trips, float)

    def terms(self, share: Floats, point: Floats, lower: Choice, upper: Choice, **settings: Any) -> Terms:
        """The arguments are those of `Relaxation.planes`, and keywords for the solves."""
        # Only in an exact solve are the trips those of the least costs, and do the classes' flows give them.
        is_exact = len(self.pce) > 1 or self._relaxed.is_elastic
        # A floor's error is divided by its share.
        gap = settings.pop("gap") or _ROUGH_GAP * share[share > 0].min(initial=1) ** 2
        eq = self._solve(share, point, gap=None if is_exact else gap, **settings)
        of_links = partial(link_terms, self._curve, self._layers, self.most_flow)
        terms = in_chunks(of_links, share, np.asarray(eq.flow), np.asarray(eq.time))
        planes = np.where(share == 0, 1, -1)[:, None] * self._above(terms, lower, upper)
        weight, zones = 1 + share[:, None] * (self._weight - 1), eq.network.num_zones
        od_cost, trips = (np.asarray(x).reshape(*weight.shape, zones, zones) for x in (eq.od_cost, eq.demand))
        # B also has the costs that do not depend on flow, less the trips' benefit: surplus and what they pay.
        paid = _total(eq.class_flow, self._selfish) + _total(eq.turn_flow, eq.turn_penalty[:, None])
        planes[:, 0] += np.where(share == 0, (paid - _total(trips, od_cost).sum(-1)) @ self.pce, 0)
        planes[~np.isin(np.asarray(eq.status.name), "converged" if is_exact else _FEASIBLE)] = np.nan
        unassigned = np.asarray(eq.unassigned).reshape(weight.shape).sum(1)
        return Terms(planes, weight, od_cost / weight[:, :, None, None], unassigned)

    def surplus(self, od_cost: Floats) -> Floats:
        """By member and class, in units of cost."""
        return in_chunks(partial(_surplus, self._demands), od_cost)

    def _solve(self, share: Floats, point: Floats, **settings: Any) -> Equilibrium:
        cost, part = self.candidates.whole.cost, share[:, None]
        if self._is_bpr:
            steeper = np.asarray(cost.b) * (1 + part * np.asarray(cost.power))
            varied = {"b": np.broadcast_to(steeper, (len(share), self._layers.shape[1]))}
        else:
            varied = {"share": share}
        constant = part[..., None] * self._social + (1 - part[..., None]) * self._selfish
        tolls = np.where(self._is_closed | self.candidates.closed(point)[:, None], np.inf, constant)
        return solve_batch(
            self._relaxed,
            tolls=tolls if self._relaxed.classes else tolls[:, 0],
            cost={"capacity": self.candidates.capacity(point), **varied},
            **settings,
        )

    def _above(self, terms: Floats, lower: Choice, upper: Choice) -> Floats:
        """For each box, a plane that lies above the sum of the links' terms at all of its choices."""
        candidates, members = self.candidates, np.arange(len(terms))[:, None]
        planes = np.zeros((len(terms), 1 + len(candidates)))
        np.add.at(planes, (members, 1 + candidates.owner), terms[:, 0, candidates.new])
        planes[:, 0] = np.delete(terms[:, 0], np.r_[candidates.new, candidates.widened], axis=1).sum(1)
        for row, sharing in zip(candidates.widened, self._sharing, strict=True):
            term, low, high = terms[:, :, row], lower[:, sharing], upper[:, sharing]
            powers = 2 ** np.arange(len(sharing))
            corner = (low @ powers)[:, None]
            slopes = term[members, corner | powers] - term[members, corner]
            # Projects on one link interact, so the plane is raised to clear each of their combinations.
            in_box = ((low[:, None] <= self._bits) & (self._bits <= high[:, None])).all(-1)
            planes[:, 0] += np.where(in_box, term - slopes @ self._bits.T, -np.inf).max(1)
            planes[:, 1 + sharing] += slopes
        return planes


def priced(problem: Problem) -> list[Externality]:
    return [each for each in problem.externalities if each.price != 0]


@program
def _surplus(demands: tuple[Any, ...], od_cost: Array) -> Array:
    by_class = (jax.vmap(surplus_by_origin, (None, 0))(each, od_cost[:, k]) for k, each in enumerate(demands))
    return jnp.stack([each.sum(1) for each in by_class], 1)


def in_chunks(function: Any, *arrays: Floats) -> Floats:
    """A function of the members of a batch, called on a fixed number of them at a time."""
    count = len(arrays[0])
    chunks = (np.minimum(first + np.arange(_CHUNK), count - 1) for first in range(0, count, _CHUNK))
    return np.concatenate([function(*(each[rows] for each in arrays)) for rows in chunks], dtype=float)[
        :count
    ]


def _total(amount: Any, cost: Any) -> Floats:
    """Along the last axis. Nothing is paid where the cost is infinite."""
    return (np.asarray(amount) * np.where(np.isinf(cost), 0, cost)).sum(-1)

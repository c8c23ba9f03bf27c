"""Planes over the choices that bound the objective, each from one assignment solved to any gap.

Let T be the objective, in a unit that makes its congestion term `flow * time`, and B Beckmann's objective.
For a share s in (0, 1] and a choice y, let F(s, y) be the least `s * T + (1 - s) * B` over all flows. The
equilibrium is one such flow, and its B is F(0, y). So its T is at least `(F(s, y) - (1 - s) * F(0, y)) / s`.
A share of one gives the system optimum. Smaller shares use the fact that drivers are selfish.

A *floor* lies below F(s, y): it is the Lagrangian dual at a solve's link costs, which any costs make valid.
A *ceiling* lies above F(0, y): it is B at a solve's flows, which any choice with their links can carry.
Both are sums over the links, so they are linear in y where each link has one project.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._programs import hoist, program
from ..design.objectives import Goal
from ..equilibrium.assignment import Assignment
from ..equilibrium.batch.solve import solve_batch
from ..equilibrium.result import Equilibrium
from ..equilibrium.surplus import surplus_by_origin
from ..model.choice_demand import DestinationChoice, ModeChoice
from ..model.classes import UserClass
from ..model.cost import BPR, Akcelik, Conical
from ..model.cost_by_link import CostByLink
from ..model.demand import ExponentialDemand, LinearDemand
from ..model.externalities import Externality
from ..model.problem import Problem
from .candidates import Candidates, Choice, Floats
from .link_terms import BlendedCost, link_terms
from .values import Values

_CONVEX_COSTS = (BPR, Conical, Akcelik)  # INRETS's slope falls at capacity.
_CONCAVE_BENEFITS = (LinearDemand, ExponentialDemand, ModeChoice, DestinationChoice)
_MOST_SHARING = 8  # Projects on one link. Each doubles the capacities that it can have.
_CHUNK = 32  # Members in a call of a program, so that batches of all sizes share it.
_ROUGH_GAP, _EXACT_ENOUGH = 1e-4, ("converged", "max_steps", "stalled", "dominated")


def why_no_bound(candidates: Candidates, goal: Goal) -> str | None:
    """The feature for which no valid bound is known, if there is one."""
    problem = candidates.whole
    costs = problem.cost.functions.values() if type(problem.cost) is CostByLink else [problem.cost]
    demands = [users.demand for users in problem._users if callable(users.demand)]
    reasons = {
        "this objective": goal.name not in ("total_time", "welfare"),
        "total time where demand responds": goal.name == "total_time" and problem.is_elastic,
        "an externality that depends on time": goal.name == "welfare"
        and any(each._depends_on_time for each in _priced(problem)),
        "logit routes": problem.route_choice is not None,
        "this cost function": any(type(cost) not in _CONVEX_COSTS for cost in costs),
        "a demand function of your own": any(type(demand) not in _CONCAVE_BENEFITS for demand in demands),
        f"more than {_MOST_SHARING} projects on one link": (
            np.count_nonzero(candidates.added, axis=0).max(initial=0) > _MOST_SHARING
        ),
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _priced(problem: Problem) -> list[Externality]:
    return [each for each in problem.externalities if each.price != 0]


class Relaxation:
    """Floors and ceilings in the objective's unit, each as a constant followed by a slope per project.

    Attributes:
        has_ceilings: Whether equilibria minimise B over all flows, as they do not under caps or tariffs.
    """

    def __init__(self, values: Values, gap: float | None):
        self.values, self.candidates, self.gap = values, values.candidates, gap
        problem = self.candidates.whole
        self.has_ceilings = not (problem.caps or problem.tariffs)
        self._lay_out_capacities()
        cost, background = problem.cost, problem.background

        def curve(capacity: Array, flow: Array) -> tuple[Array, Array]:
            built = cost.replace(capacity=capacity)
            return built(background + flow), built.integral(background + flow) - built.integral(background)

        self._curve = hoist(curve, background, background)
        self._weigh_classes(Assignment.of(problem, jnp.zeros_like(background)))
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

    def _weigh_classes(self, assignment: Assignment) -> None:
        """What a car unit of each class pays beside congestion: in B, and in T.

        T is not convex if the classes' car units count differently. So congestion is weighed as for the class
        that counts least, and what the others count for beyond that is charged the time on an empty road.
        """
        self._pce, self._demands = np.asarray(assignment.pce, float), assignment.demands
        problem, is_welfare = self.candidates.whole, self.values.goal.name == "welfare"
        per_car = (np.asarray(assignment.value_of_time, float) if is_welfare else 1) / self._pce
        self._unit = per_car.min()
        self._weight = per_car / self._unit
        cost, background = problem.cost, problem.background
        empty = np.min([cost.replace(capacity=layer)(background) for layer in self._layers[[0, -1]]], 0)
        paid = np.asarray(assignment.link_constant(), float).T
        spent = np.asarray(replace(assignment, own_tolls=(None,) * len(paid)).link_constant(), float).T
        self._is_closed = np.isinf(paid) | np.isinf(empty)
        paid, spent, empty = (np.where(self._is_closed, 0, each) for each in (paid, spent, empty))
        self._selfish = paid
        self._social = (self._weight[:, None] - 1) * empty + self._weight[:, None] * spent * is_welfare
        for harm in _priced(problem) if is_welfare else ():
            amount = harm._per_vehicle(jnp.ones_like(background), [str(each.name) for each in problem._users])
            self._social += np.asarray(harm.price * amount) / (self._unit * self._pce[:, None])
        at_no_cost = np.zeros((problem.network.num_zones,) * 2)
        trips = [np.sum(each(at_no_cost) if callable(each) else np.asarray(each)) for each in self._demands]
        self._most_flow = 2 * self._pce @ np.array(trips, float)

    def planes(self, share: Floats, point: Floats, lower: Choice, upper: Choice) -> Floats:
        """For each box, a floor, or with a share of zero a ceiling, from a solve at `point`.

        That builds each project in part. For a floor it must open every link that `upper` does, and for a
        ceiling only those of `lower`. A solve that fails gives a plane at infinity that bounds nothing.
        """
        eq, is_ceiling = self._solve(share, point), share == 0
        of_links = partial(link_terms, self._curve, self._layers, self._most_flow)
        terms = _in_chunks(of_links, share, np.asarray(eq.flow), np.asarray(eq.time))
        on_links = self._above(terms, lower, upper)
        weight = 1 + share[:, None] * (self._weight - 1)
        od_cost, trips = (
            np.reshape(each, (*weight.shape, *each.shape[-2:]))
            for each in map(np.asarray, (eq.od_cost, eq.demand))
        )
        surplus = _in_chunks(partial(_surplus, self._demands), od_cost / weight[:, :, None, None])
        of_trips = -(weight * surplus) @ self._pce
        # In B, the trips' benefit is their surplus plus what they pay.
        paid = _sum_product(trips, od_cost).sum(-1)
        on_routes = _sum_product(eq.class_flow, self._selfish) + _sum_product(
            eq.turn_flow, eq.turn_penalty[:, None]
        )
        of_trips += np.where(is_ceiling, (on_routes - paid) @ self._pce, 0)
        sign = np.where(is_ceiling, 1, -1)
        planes = sign[:, None] * on_links
        size = np.abs(on_links).sum(1) + (np.abs(weight * surplus) + paid) @ self._pce
        planes[:, 0] += of_trips + sign * 256 * np.finfo(od_cost.dtype).eps * size
        status = np.asarray(eq.status.name)
        is_valid = np.isin(status, "converged" if self._needs_exact_solves else _EXACT_ENOUGH)
        # If trips lack a route with all of a box's links open, it has no choice of any value.
        strands = self.values.strands(eq)
        void = strands | ~is_valid | ~np.isfinite(planes).all(1)
        planes[void] = 0
        planes[void, 0] = np.where(strands, np.inf, sign * np.inf)[void]
        return self._unit * planes

    @property
    def _needs_exact_solves(self) -> bool:
        """Only then are the trips those of the least costs, and do the classes' flows give those costs."""
        return len(self._pce) > 1 or self._relaxed.is_elastic

    def _solve(self, share: Floats, point: Floats) -> Equilibrium:
        cost, part = self.candidates.whole.cost, share[:, None]
        if self._is_bpr:
            steeper = np.asarray(cost.b) * (1 + part * np.asarray(cost.power))
            varied = {"b": np.broadcast_to(steeper, (len(share), self._layers.shape[1]))}
        else:
            varied = {"share": share}
        constant = part[..., None] * self._social + (1 - part[..., None]) * self._selfish
        # A floor's error is divided by its share.
        gap = _ROUGH_GAP * share[share > 0].min(initial=1) ** 2 if self.gap is None else self.gap
        tolls = np.where(self._is_closed | self.candidates.closed(point)[:, None], np.inf, constant)
        return solve_batch(
            self._relaxed,
            tolls=tolls if self._relaxed.classes else tolls[:, 0],
            cost={"capacity": self.candidates.capacity(point), **varied},
            start=self.values.start,
            gap=None if self._needs_exact_solves else gap,
            **self.values.settings,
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


@program
def _surplus(demands: tuple[Any, ...], od_cost: Array) -> Array:
    """By member and class, in units of cost."""
    by_class = (jax.vmap(surplus_by_origin, (None, 0))(each, od_cost[:, k]) for k, each in enumerate(demands))
    return jnp.stack([each.sum(1) for each in by_class], 1)


def _in_chunks(function: Any, *arrays: Floats) -> Floats:
    count = len(arrays[0])
    chunks = (np.minimum(first + np.arange(_CHUNK), count - 1) for first in range(0, count, _CHUNK))
    return np.concatenate([function(*(each[rows] for each in arrays)) for rows in chunks], dtype=float)[
        :count
    ]


def _sum_product(amount: Any, cost: Any) -> Floats:
    """Along the last axis. Nothing is paid where the cost is infinite."""
    return (np.asarray(amount) * np.where(np.isinf(cost), 0, cost)).sum(-1)

"""Moving flow round cycles until their two sides cost the same."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...mcp.methods.projected import Effort, Scalar, projected_newton, step_length
from ...model.cost import finite_or_zero
from ..arrays import add_at, take
from ..costs import ArcCosts
from ..shortest_paths.graph import OriginFlows, PerArc, PerArcAndUser
from ..vectorize import while_in_place
from . import tuning
from .cycle_costs import local_model, rise
from .cycles import Cycles, PerCycle
from .held_flows import Cells, HeldFlows, move
from .walks import PerWalk, Walks


class Flows(NamedTuple):
    """The flows that a round of shifts edits in place."""

    by_origin: OriginFlows
    total: PerArc


class _AffordableShifts(NamedTuple):
    """Shifts that every origin can afford."""

    number: Int[Array, ""]
    forward: PerWalk  # How far each walk may move towards its cheap side,
    backward: PerWalk  # and how far away from it.
    amount: PerWalk
    shift: PerCycle
    change: PerArc
    hoped: Scalar  # The first-order change in cost, had nothing been cut back.
    loss: Scalar  # What cutting back adds to the cost.


def shift_flows(
    costs: ArcCosts,
    flows: Flows,
    walks: Walks,
    cycles: Cycles,
    roundoff: Array,
    effort: Effort,
    downhill_only: Bool[Array, ""],
) -> tuple[Flows, Scalar]:
    """Solve for the shift round each cycle, share it among the origins and apply it.

    Newton's method sees each cycle's room as its own, but an origin's walks share arcs, and those that
    overdraw one are cut back. That upsets the balance with the other cycles, so while the loss is large,
    the method runs again within the narrower bounds.

    With `downhill_only`, each cycle moves only towards its cheaper side, so that the step descends
    however it is cut back. Flows below `roundoff` are rounding errors, and are cleared.

    Returns:
        The new flows, and the part of Newton's expected gain that survived.
    """
    held = HeldFlows.of(walks, flows.by_origin.ravel())
    time = costs.time(flows.total)
    imbalance = _imbalance(cycles, time[:, None] + costs.constant)
    linearize = partial(local_model, costs, cycles, time, imbalance)
    forward, backward, is_circle = held.bottlenecks()
    forward, backward = (jnp.where(cycles.orientation == 0, 0, room) for room in (forward, backward))
    # Many walks can end along one thinly used arc, so its flow is divided among them from the start.
    backward, scratch = held.cut_back(-backward, flows.by_origin.ravel())

    def attempt(last: _AffordableShifts, scratch: Cells) -> tuple[_AffordableShifts, Cells]:
        ahead, back = _room(cycles, last.forward, last.backward)
        afresh = last.loss > tuning.RUINOUS_LOSS * jnp.abs(last.hoped)
        shift = projected_newton(
            linearize,
            (jnp.where(afresh, 0, last.shift), flows.total + jnp.where(afresh, 0, last.change)),
            lower=jnp.where(downhill_only & (imbalance < 0), 0, -back),
            upper=jnp.where(downhill_only & (imbalance > 0), 0, ahead),
            symmetric=costs.separable,
            effort=effort._replace(max_steps=jnp.where(afresh, effort.max_steps, tuning.STEPS_OF_A_RETRY)),
            parts=cycles.parts,
        )
        share = jnp.where(shift == 0, 0, shift / jnp.where(shift > 0, ahead, back))
        share = cycles.orientation * take(share, cycles.of_walk)
        # Flow that runs in a circle goes even if it costs nothing, as it would trap the walks that meet it.
        share = jnp.where(is_circle, 1, share)
        wanted = share * jnp.where(share > 0, last.forward, last.backward)
        amount, scratch = held.cut_back(wanted, scratch)

        allowed = add_at(jnp.zeros_like(shift), cycles.of_walk, cycles.orientation * amount)
        change, lost = cycles.arc_flow(allowed), cycles.arc_flow(shift - allowed)
        flow, hoped = flows.total + change, cycles.parts.dot(imbalance, shift)
        this = _AffordableShifts(
            number=last.number + 1,
            forward=jnp.where((share > 0) & (amount < wanted), amount, last.forward),
            backward=jnp.where((share < 0) & (amount > wanted), -amount, last.backward),
            amount=amount,
            shift=allowed,
            change=change,
            hoped=hoped,
            loss=rise(costs, flow, costs.time(flow), lost)(jnp.ones_like(hoped)),
        )
        return this, scratch

    def unfinished(last: _AffordableShifts) -> Array:
        return (last.loss > tuning.BEARABLE_LOSS * jnp.abs(last.hoped)) & (last.number < tuning.MOST_ATTEMPTS)

    start = _AffordableShifts(
        number=jnp.int32(0),
        forward=forward,
        backward=-backward,
        amount=jnp.zeros_like(forward),
        shift=jnp.zeros_like(imbalance),
        change=jnp.zeros_like(time),
        hoped=jnp.zeros((), time.dtype),
        loss=jnp.full((), jnp.inf, time.dtype),  # So the first attempt runs, and with the full effort.
    )
    best, scratch = while_in_place(unfinished, attempt, start, scratch)

    slope = cycles.parts.dot(imbalance, best.shift)
    length = step_length(slope, rise(costs, flows.total, time, best.change))
    amount = jnp.where(cycles.orientation == 0, 0, length * best.amount)
    by_origin = move(walks, held.restore(scratch), amount, take(roundoff.ravel(), walks.column))
    moved = Flows(by_origin.reshape(flows.by_origin.shape), flows.total + length * best.change)
    return moved, length * slope / best.hoped


def _imbalance(cycles: Cycles, cost: PerArcAndUser) -> PerCycle:
    """The cheap side's cost less the costly side's. Rounding error would drive flow round flat cycles."""
    imbalance = cycles.own_difference(cost)
    noise = jnp.finfo(cost.dtype).eps * cycles.total(finite_or_zero(cost.min(1)))
    return jnp.where(jnp.abs(imbalance) <= noise, 0, imbalance)


def _room(cycles: Cycles, forward: PerWalk, backward: PerWalk) -> tuple[PerCycle, PerCycle]:
    """How far each cycle can move in its own direction and against it."""
    by_walk = jnp.stack([forward, backward], axis=1)
    by_walk = jnp.where((cycles.orientation < 0)[:, None], by_walk[:, ::-1], by_walk)
    ahead, back = add_at(jnp.zeros((len(cycles.user), 2), forward.dtype), cycles.of_walk, by_walk).T
    return ahead, back

"""The data of a result, apart from its methods, so that the solver and the analyses can name it."""

from __future__ import annotations

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..errors import InputError
from ..model.network import Network
from ..model.route_choice import Logit
from ..model.time_choice import TimeChoice
from ..status import Status


class Solved(eqx.Module):
    """The fields of an `Equilibrium`, which describes them. Padding is cut off along the axes named here."""

    flow: Float[Array, " link"]
    time: Float[Array, " link"]
    cost: Float[Array, "*user link"]
    free_time: Float[Array, " link"]
    tolls: Float[Array, "*user link"]
    class_tolls: Float[Array, "user link"]
    class_flow: Float[Array, "user link"]
    pce: Float[Array, " user"]
    turn_flow: Float[Array, "user turn"]
    turn_penalty: Float[Array, " turn"]
    od_cost: Float[Array, "*user zone zone"]
    demand: Float[Array, "*user zone zone"]
    unassigned: Float[Array, "*user"]
    total_time: Float[Array, ""]
    revenue: Float[Array, ""]
    beckmann: Float[Array, ""]
    consumer_surplus: Float[Array, ""]
    gap: Float[Array, ""]
    gap_history: Float[Array, " step"]
    converged: Bool[Array, ""]
    status: Status
    steps: Int[Array, ""]
    origin_flow: Float[Array, "plain user origin"] | None
    network: Network
    turn_rows: tuple[tuple[int, int], ...] = eqx.field(static=True)
    class_names: tuple[str, ...] = eqx.field(static=True)
    value_of_time: Float[Array, " user"] = None  # type: ignore[assignment]
    origin_surplus: Float[Array, "user zone"] = None  # type: ignore[assignment]
    class_revenue: Float[Array, " user"] = None  # type: ignore[assignment]
    cap_price: Float[Array, " cap"] | None = None
    tariff_trips: Float[Array, "tariff zone zone"] | None = None
    tariff_tolls: Float[Array, "tariff link"] | None = None
    tariff_fees: Float[Array, " tariff"] | None = None
    cheapest_route: Bool[Array, "user origin zone link"] | None = None
    route_choice: Logit | None = None
    fixed_cost: Float[Array, " link"] | None = None
    background: Float[Array, " link"] | None = None
    surplus_constant: tuple[Float[Array, "zone zone"] | None, ...] | None = None
    class_operating_cost: Float[Array, "user link"] | None = None
    externality_names: tuple[str, ...] = eqx.field(static=True, default=())
    externality_amount: Float[Array, "externality user link"] | None = None
    externality_price: Float[Array, " externality"] | None = None
    period_names: tuple[str, ...] = eqx.field(static=True, default=())
    hours: Float[Array, " period"] | None = None
    by_period: dict[str, Any] | None = None
    time_choice: TimeChoice | None = None


def require_one_period(result: Solved) -> None:
    if result.period_names:
        raise InputError(f"This is a whole day. Pick a period first, as in eq[{result.period_names[0]!r}].")

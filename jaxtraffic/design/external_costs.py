"""Externalities as costs that drivers can be made to heed, for the system optimum and its tolls."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.alignment.changes import raised
from ..model.cost import PerLink
from ..model.externalities import Externality
from ..model.problem import Problem


class ExternalCost(eqx.Module):
    """From link times to the money that one vehicle of each class costs others on each link."""

    parts: tuple[Externality, ...]
    classes: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, *, varying: bool | None = None) -> "ExternalCost":
        """All the externalities, or only those that do or do not depend on time."""
        parts = (each for each in problem.externalities if varying in (None, each._depends_on_time))
        return ExternalCost(tuple(parts), tuple(str(users.name) for users in problem._users))

    def __call__(self, time: PerLink) -> Float[Array, "user link"]:
        return jnp.stack([each.price * each._per_vehicle(time, self.classes) for each in self.parts]).sum(0)


def has_potential(problem: Problem) -> bool:
    """Whether marginal social cost depends on total flows alone, and not on the mix of classes."""
    return len(problem._users) == 1 or not any(each._depends_on_time for each in problem.externalities)


def with_fixed_harm(problem: Problem, share: float) -> Problem:
    """Without externalities. A `share` of those that do not depend on time is added to the tolls."""
    fixed, problem = ExternalCost.of(problem, varying=False), problem.replace(externalities=None)
    if not fixed.parts:
        return problem
    money = share * fixed(jnp.ones_like(problem.background))
    payers: Any = problem.classes or [problem]
    charged = [
        payer.replace(tolls=own if payer.tolls is None else own + payer.tolls)
        for payer, own in zip(payers, money, strict=True)
    ]
    if problem.classes:
        return problem.replace(classes=charged)
    periods = [each._copy(tolls=raised(each.tolls, money[0], problem.network)) for each in problem.periods]
    return charged[0].replace(periods=periods)


def marginal_harm(problem: Problem, class_flow: Float[Array, "user link"]) -> Float[Array, "user link"]:
    """The external cost of one more vehicle of each class: its own, and what it adds by slowing the rest."""
    cost, pce = ExternalCost.of(problem), jnp.stack([users.pce for users in problem._users])
    own, pull_back = jax.vjp(lambda flow: cost(problem.link_time(flow)), pce @ class_flow)
    harm = own + jnp.outer(pce, *pull_back(class_flow))
    # The slope of time may be infinite on an empty link, but nobody is slowed there.
    return jnp.where(jnp.isfinite(harm), harm, jnp.where(jnp.isfinite(own), own, 0))

"""What the design functions share: a search in which every evaluation solves an equilibrium."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._programs import is_traced
from ..equilibrium.result import Equilibrium
from ..equilibrium.solve import solve
from ..errors import InputError, warnings_to
from ..model.problem import Problem, require_problem
from ..optimize.options import read_solver_options
from ..optimize.result import Minimum
from ..optimize.search import Search
from ..optimize.task import Task
from .compiled import Scenario, compile_scenario

if TYPE_CHECKING:
    import pandas

_FEW_VARIABLES = 100  # With more variables than this, the default tolerance is looser.
# Compiling the whole objective takes as long as the Python overhead of some hundreds of evaluations. So it is
# done only for at least this many runs, with budgets of at least this size.
_MANY_RUNS, _MANY_EVALUATIONS, _LONG_SECONDS = 8, 500, 90
_CONSTRAINED_RUN = 3  # A constrained run takes about as long as this many unconstrained ones.
SOLVER_OPTIONS = ("gap", "max_steps", "method", "unreachable", "devices")


class Design(Minimum):
    """A `Minimum` with the traffic that it leads to.

    Attributes:
        problem: The problem with the new capacities, tariffs or demand. Tolls are in `equilibrium.tolls`.
        labels: For tolls and capacities, the name of each axis of `x` and the labels along it.
    """

    problem: Problem
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def equilibrium(self) -> Equilibrium:
        """The equilibrium at `x`."""
        return self.state

    def table(self) -> "pandas.DataFrame":
        """The tolls or added capacities, with a row for each link or group.

        There is a column for each period and class that has its own, or else the one column `x`.
        """
        import pandas

        if not self.labels:
            raise InputError("Only a design of tolls or capacity has a table. This one's variables are in x.")
        (*names, name), (*outer, rows) = zip(*self.labels, strict=True)
        columns = pandas.MultiIndex.from_product(outer or [["x"]], names=names or [None])
        values = np.asarray(self.x).reshape(len(columns), len(rows)).T
        flat = columns if columns.nlevels > 1 else columns.get_level_values(0)
        return pandas.DataFrame(values, pandas.Index(rows, name=name, tupleize_cols=False), flat)


class Bilevel:
    """A bilevel problem: the upper level chooses the variables, and the lower one solves their equilibrium.

    Attributes:
        problem: The problem at the start.
        baseline: The equilibrium there. It is solved eagerly, so that bad input is named.
    """

    def __init__(self, task: Task, scenario: Scenario, solver_options: Mapping[str, Any] | None):
        self.task, self.scenario = task, scenario
        self.settings = read_solver_options(solver_options, SOLVER_OPTIONS)
        if not task.options.method.uses_gradient and jnp.result_type(float) == jnp.float64:
            # Difference quotients magnify the error that a solve leaves.
            self.settings = {"gap": 1e-13, **self.settings}
        x0 = task.layout.to_jax(task.x0)
        self.problem, tolls = first = scenario(x0)
        self.baseline = solve(self.problem, tolls, **self.settings)
        self.compiled = (
            compile_scenario(scenario, x0, first) if task.options.method.uses_gradient else scenario
        )

    def try_solve(self, problem: Problem, tolls: Any, start: Equilibrium, **settings: Any) -> Equilibrium:
        """A solve that may fail. The baseline has already given any warning."""
        with warnings_to(lambda _: None):
            return solve(problem, tolls, start=start, strict=False, **self.settings | settings)

    def optimize(
        self,
        objective: Callable[[PyTree, Equilibrium], Any],
        *,
        maximize: bool = False,
        plan: Callable[[Search], object] | None = None,
        bound: float = np.nan,
        runs_per_start: int = 1,
    ) -> Design:
        """Search by `plan`. `runs_per_start` says about how many descents it makes."""
        options = self.task.options

        def judge(x: PyTree, eq: Equilibrium, is_valid: Any) -> Any:
            values = options.with_constraints(objective(x, eq), eq)
            return jax.tree.map(lambda value: jnp.where(is_valid, value, jnp.nan), values)

        if options.method.uses_gradient:
            judge = jax.jit(judge)

        def implicit(x: PyTree, last: Equilibrium) -> tuple[Any, Equilibrium]:
            try:
                eq = self.try_solve(*self.compiled(x), last)
            except InputError:
                if is_traced(x):
                    raise
                # A value out of range, which a traced solve reports by its status.
                return judge(x, last, False), last
            return judge(x, eq, eq.converged), eq

        # Among hundreds of variables and their kinks, the last digits cost many solves for no practical gain.
        tol = 1e-9 if len(self.task.region.scale) <= _FEW_VARIABLES else 1e-6
        runs = options.starts * runs_per_start * (_CONSTRAINED_RUN if options.constrained else 1)
        is_long = runs >= _MANY_RUNS and not (
            (options.max_evaluations or np.inf) < _MANY_EVALUATIONS
            or (options.max_seconds or np.inf) < _LONG_SECONDS
        )
        found = self.task.solve(
            implicit, self.baseline, maximize=maximize, fused=is_long, default_tol=tol, plan=plan, bound=bound
        )
        return Design(**vars(found), problem=self.scenario(found.x)[0])


def require_concrete(problem: Any) -> None:
    require_problem(problem)
    if is_traced(problem):
        raise InputError("The problem is being traced. A design runs in Python, outside jit, vmap and grad.")

"""`select_projects` against trying every choice, closed forms and published values."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.projects import select, tree
from jaxtraffic.projects.rules import Rules
from jaxtraffic.projects.values import Values

from .cases import build, by_enumeration, every_choice, ring


def link(tail, head, free_time, capacity=np.inf, **more):
    columns = {"tail": tail, "head": head, "free_time": free_time, "capacity": capacity, **more}
    return {name: [value] for name, value in columns.items()}


def two_roads(**more):
    """1,000 trips on a road of time 10 + 0.01 x, and 100 on another."""
    network = jt.Network([1, 3], [2, 4], [1, 2, 3, 4])
    trips = np.zeros((4, 4))
    trips[0, 1], trips[2, 3] = 1000, 100
    return jt.Problem(network, jt.BPR(10, 1000, 1, 1), trips, **more)


@pytest.fixture(scope="module")
def case():
    problem, projects = ring(1)
    return problem, projects, *by_enumeration(problem, projects, 7)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_best_of_all_choices(seed):
    problem, projects = ring(seed)
    value, choice = by_enumeration(problem, projects, 7)
    r = jt.select_projects(problem, projects, 7)
    assert r.converged and r.x.tolist() == choice.tolist()
    assert r.value == pytest.approx(value, rel=1e-9) and r.value * (1 - 1e-6) <= r.bound <= r.value
    assert float(jt.solve(r.problem).total_time) == pytest.approx(r.value, rel=1e-9)
    assert r.equilibrium.network.num_links == r.problem.network.num_links == 16 + choice[:4].sum()


@pytest.mark.parametrize("listed", [2, 16_384])
def test_the_tree_alone_finds_it_with_rough_solves(case, monkeypatch, listed):
    problem, projects, value, _ = case
    monkeypatch.setattr(select, "rank", lambda record, cheapest: record.evaluate(cheapest[None]))
    for module in (select, tree):
        monkeypatch.setattr(module, "improve", lambda _: None)
    monkeypatch.setattr(select, "_NOT_WORTH_BOUNDS", 0)
    monkeypatch.setattr(tree, "_MOST_LISTED", listed)
    r = jt.select_projects(problem, projects, 7, solver_options={"gap": 0.01})
    assert r.converged and r.value == pytest.approx(value, rel=1e-9)


def test_a_loose_tolerance_keeps_a_true_bound(case):
    problem, projects, *_ = case
    r = jt.select_projects(problem, projects, 9, tol=0.5)
    assert r.converged and 0 < r.gap <= 0.5 and r.bound <= jt.select_projects(problem, projects, 9).value


def test_rules_by_position_and_by_name(case):
    problem, projects, _, free = case
    first, second = np.flatnonzero(free)[:2]
    needed = np.flatnonzero(~free)[0]
    A = np.zeros((2, 7))
    A[0, [first, second]], A[1, needed] = 1, -1
    _, choice = by_enumeration(problem, projects, 7, allow=lambda x: (A @ x <= [1, -1]).all())
    by_name = [{str(first + 1): 1, str(second + 1): 1}, {str(needed + 1): -1}]
    for rows in (A, by_name, pd.DataFrame(by_name)):
        r = jt.select_projects(problem, projects, 7, A=rows, b=[1, -1])
        assert r.converged and r.x.tolist() == choice.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_rules_list_and_narrow_their_choices(seed):
    rng = np.random.default_rng(seed)
    costs, A, b = rng.integers(0, 5, 8), rng.integers(-1, 2, (3, 8)), rng.integers(-1, 3, 3)
    lower, upper = np.sort(rng.random((2, 8)) < [[0.2], [0.9]], axis=0)
    rules, choices = Rules("abcdefgh", costs, 9, A, b), every_choice(8)
    allowed = choices[(choices @ costs <= 9) & (choices @ A.T <= b).all(1)]
    inside = allowed[((lower <= allowed) & (allowed <= upper)).all(1)]
    assert sorted(rules.choices(lower, upper, 256).tolist()) == inside.tolist()
    lower, upper = rules.narrowed(lower, upper)
    assert ((lower <= inside) & (inside <= upper)).all()
    best = rules.best(gains := rng.normal(size=8))
    assert best is None if not len(allowed) else best @ gains == pytest.approx((allowed @ gains).max())


def test_braess_link_is_not_built_though_it_is_free():
    network = jt.Network(list("AABC"), list("BCDD"), ["A", "D"])
    cost = jt.BPR([1e-9, 50, 50, 1e-9], 1, [1e10, 0.02, 0.02, 1e10], 1)
    problem = jt.Problem(network, cost, [[0, 6], [0, 0]])
    r = jt.select_projects(problem, [jt.Project(0, links=link("B", "C", 10, 1, b=0.1), name="Short cut")], 5)
    assert r.converged and not r.x[0] and r.chosen == [] and r.value == pytest.approx(6 * 83)
    assert r.table().loc["Short cut", ["gain_alone", "gain_beside"]].tolist() == pytest.approx([-54, -54])


def test_the_table_shows_how_projects_interact():
    projects = [jt.Project(cost, capacity={(1, 2): 1000}) for cost in (0.1, 0.2, 0.25)]
    r = jt.select_projects(two_roads(), [*projects, jt.Project(0, links=link(2, 1, 5))], 0.3)
    table = r.table()
    assert table["chosen"].tolist() == [True, True, False, False]
    assert table["gain_alone"].tolist() == pytest.approx([5000, 5000, 5000, 0])
    assert table["gain_beside"].tolist() == pytest.approx([5000 / 3, 5000 / 3, 2500 / 3, 0])


def test_a_blank_is_not_filled_from_another_project():
    twin = io.StringIO("tail,head,free_time,capacity\n1,2,10,1000\n")
    projects = [jt.Project(2, links=link(3, 4, 50, 10, power=3)), jt.Project(1, links=twin)]
    assert jt.select_projects(two_roads(), projects, 1).value == pytest.approx(1000 * 15 + 100 * 11)


def test_capacity_is_added_in_every_period_and_counts_for_its_hours():
    peak = jt.Period("peak", 1.0, hours=1, cost={"capacity": {(1, 2): 500}})
    rest = jt.Period("rest", 4 * two_roads().demand[::-1, ::-1].T, hours=4)
    projects = [jt.Project(1, capacity={ends: 1000}) for ends in [(1, 2), (3, 4)]]
    r = jt.select_projects(two_roads(periods=[peak, rest]), projects, 1)
    assert r.converged and r.x.tolist() == [False, True] and r.equilibrium.period_names == ("peak", "rest")
    assert r.table()["gain_alone"].tolist() == pytest.approx([40_000 / 3 + 4 * 50, 50 + 4 * 5000])
    assert jt.select_projects(two_roads(periods=[rest]), projects, 1).value == pytest.approx(
        4 * (1100 + 15_000)
    )


def test_welfare_is_maximised_where_demand_responds():
    problem = two_roads()
    problem = problem.replace(demand=jt.LinearDemand(3 * problem.demand, problem.demand / 10))
    r = jt.select_projects(problem, [jt.Project(1, capacity={ends: 1000}) for ends in [(3, 4), (1, 2)]], 1)
    assert r.converged and r.x.tolist() == [False, True] and r.bound >= r.value
    assert r.table()["gain_alone"].iloc[1] == pytest.approx(((4000 / 3) ** 2 - 1000**2) / 200)


def test_no_choice_gains_by_leaving_trips_without_a_route():
    problem = two_roads().remove_links([(3, 4)])
    projects = [jt.Project(2, links=link(3, 4, 10)), jt.Project(1, capacity={(1, 2): 1000})]
    for options in ({}, {"unreachable": "skip"}):
        r = jt.select_projects(problem, projects, 2, solver_options=options)
        assert r.converged and r.x.tolist() == [True, False] and r.table()["gain_alone"].isna().all()
    with pytest.raises(jt.InputError, match=r"Every choice .* leaves trips without a route"):
        jt.select_projects(problem, projects, 1)
    with pytest.raises(jt.InputError, match="3 → 4"):
        jt.select_projects(problem, projects[1:], 1)


def test_an_objective_of_ones_own_sees_the_network_as_built(monkeypatch):
    def objective(eq):
        return eq.link_table()["time"].sum()

    problem, projects = ring(1)
    value, choice = by_enumeration(problem, projects, 4, objective)
    r = jt.select_projects(problem, projects, 4, objective=objective)
    assert r.converged and r.x.tolist() == choice.tolist() and r.bound == r.value == pytest.approx(value)
    monkeypatch.setattr(select, "_MOST_TRIED", 4)
    r = jt.select_projects(problem, projects, 4, objective=objective)
    assert r.status == "unproven" and not r.converged and np.isnan(r.bound) and np.isnan(r.gap)
    assert "unproven, as no bound is known for this objective" in r.message and "unproven" in repr(r)


def test_out_of_time_it_returns_an_allowed_choice(case):
    problem, projects, value, _ = case
    r = jt.select_projects(problem, projects, 7, max_seconds=0, A=[{"2": -1}], b=-1)
    assert r.status == "max_seconds" and r.x[1] and r.value >= value and np.isnan(r.bound)


def test_interrupted_it_returns_its_best_and_a_true_bound(case, monkeypatch, capsys):
    problem, projects, *_ = case
    best, solve = jt.select_projects(problem, projects, 9).value, tree.Tree._solve

    def interrupt(self, *arguments):
        if not np.isnan(self.record.bound):
            raise KeyboardInterrupt
        solve(self, *arguments)

    monkeypatch.setattr(tree.Tree, "_solve", interrupt)
    r = jt.select_projects(problem, projects, 9, progress=True)
    assert r.status == "interrupted" and r.bound < best <= r.value * (1 + 1e-9)
    assert f"gap {100 * r.gap:.3g} %" in capsys.readouterr().err


def test_a_failed_solve_leaves_the_proof_open(case, monkeypatch):
    problem, projects, value, choice = case
    solved = Values.__call__
    monkeypatch.setattr(
        Values, "__call__", lambda self, y: np.where((y == choice).all(1), np.nan, solved(self, y))
    )
    r = jt.select_projects(problem, projects, 7)
    assert r.status == "unproven" and r.value > value and not r.bound > value and "failed" in r.message


def test_saved_and_compared(case, tmp_path):
    problem, projects, *_ = case
    r = jt.select_projects(problem, projects, 3)
    jt.save(r, tmp_path / "r.h5")
    back, base = jt.load(tmp_path / "r.h5"), jt.solve(problem)
    pd.testing.assert_frame_equal(back.table(), r.table())
    assert back.converged and back.bound == r.bound and back.chosen == r.chosen
    saving = float(base.total_time - jt.solve(build(problem, projects, r.x)).total_time)
    assert jt.compare(base, back).summary()["welfare"].iloc[-1] == pytest.approx(saving)


WIDER = jt.Project(1, capacity={(1, 2): 100}, name="Wider")


@pytest.mark.parametrize(
    "projects, options, words",
    [
        ([jt.Project(1, capacity={(2, 9): 5}, name="Far")], {}, "Project 'Far'.*2.*9"),
        ([jt.Project(1, capacity={(1, 2): -5})], {}, r"Project '1'.*-5 to link 1 \(1 → 2\)"),
        ([jt.Project(1, links={"tail": [1], "head": [4]})], {}, "Project '1'"),
        ([WIDER, WIDER], {}, "Two projects are called 'Wider'"),
        ([], {}, "no projects"),
        (WIDER, {}, "list of jt.Project"),
        ([WIDER], {"budget": -1}, "budget is -1"),
        ([WIDER], {"budget": np.nan}, "budget is nan"),
        ([WIDER], {"A": [[1]]}, "both A and b"),
        ([WIDER], {"A": [[1, 1]], "b": [1]}, "a column for each of the 1"),
        ([WIDER], {"A": [{"Wide": 1}], "b": [1]}, "names the project 'Wide'"),
        ([WIDER], {"A": [[1], [-1]], "b": [0.5, -0.5]}, "No choice"),
        ([WIDER], {"A": [[-1]], "b": [-1], "budget": 1 - 1e-9}, "No choice"),
        ([WIDER], {"tol": -1}, "tol must"),
        ([WIDER], {"objective": lambda eq: eq.flow}, "one number"),
    ],
)
def test_bad_input_is_named(projects, options, words):
    with pytest.raises(jt.InputError, match=words):
        jt.select_projects(two_roads(), projects, **{"budget": 1} | options)


@pytest.mark.parametrize("cost", [-1, np.nan, np.inf, "3", None])
def test_a_cost_must_be_a_number_from_zero(cost):
    with pytest.raises(jt.InputError, match="Project 'Bypass' has the cost"):
        jt.Project(cost, capacity={1: 5}, name="Bypass")

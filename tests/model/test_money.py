"""A problem's own tolls and value of time, on a triangle whose answers are known in closed form."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt

# Times are 10 + 0.01 x from 1 to 3, and 4 + 0.01 x on the other sides.
LINKS = {
    "tail": [1, 1, 2],
    "head": [3, 2, 3],
    "free_time": [10, 4, 4],
    "capacity": [1000, 400, 400],
    "b": [1, 1, 1],
    "power": [1, 1, 1],
}
DIRECT = 1600 / 3  # Under a toll that is worth two minutes.


def triangle(toll=0.0, **options):
    return jt.from_tables(LINKS | {"toll": [toll, 0, 0]}, {(1, 3): 1000}, **options)


@pytest.mark.parametrize("worth", [1, 50])
def test_a_files_tolls_are_revenue_in_its_own_money(worth):
    problem = triangle(2 * worth, toll_weight=1 / worth)
    eq, free = jt.solve(problem), jt.solve(problem.replace(tolls=None))
    assert eq.flow[0] == pytest.approx(DIRECT)
    assert eq.revenue / worth == pytest.approx(1066.6667)
    assert eq.skim("toll").loc[1, 3] / worth == pytest.approx(1.0666667)
    assert (eq.welfare - free.welfare) / worth == pytest.approx(-266.66667)
    assert eq.link_table()["toll"].tolist() == [2 * worth, 0, 0]


def test_tolls_of_the_problem_a_class_and_the_solve_add_up():
    problem = triangle(50, toll_weight=0.02)
    assert jt.solve(problem, {1: 50}).flow[0] == pytest.approx(DIRECT)
    batch = jt.solve_batch(problem, tolls=[[50, 0, 0], [-50, 0, 0]])
    np.testing.assert_allclose(batch.revenue, [100 * DIRECT, 0], atol=1e-6)
    with_class = problem.replace(classes=[jt.UserClass(problem.demand, tolls={1: 30})])
    assert jt.solve(with_class, {1: 20}).revenue == pytest.approx(100 * DIRECT)
    slope = jax.grad(lambda tolls: jt.solve(problem.replace(tolls=tolls)).flow[0])(problem.tolls)
    np.testing.assert_allclose(slope, np.array([-1, 1, 1]) * 0.02 / 0.03)


def test_a_class_without_a_value_of_time_takes_the_problems():
    problem = triangle(100, toll_weight=0.02)
    cars = jt.UserClass(problem.demand, "cars")
    classes = [*jt.spread_value_of_time(cars, 0.0, bins=2), cars.replace(value_of_time=1)]
    mixed = problem.replace(classes=classes)
    assert [users.value_of_time for users in mixed.replace(name="again").classes] == [50, 50, 1]
    with pytest.raises(jt.InputError, match="Each class has its own"):
        mixed.replace(value_of_time=2)
    for bad in (0, np.inf, [1, 2]):
        with pytest.raises(jt.InputError, match="value_of_time"):
            problem.replace(value_of_time=bad)


def test_tolls_follow_their_links_through_edits_and_files(tmp_path):
    problem = triangle(100, toll_weight=0.02)
    twin = {name: column[:1] for name, column in LINKS.items()}
    assert problem.add_links(twin | {"toll": [100]}).remove_links([2]).tolls.tolist() == [100, 0, 100]
    assert problem.add_links(twin | {"toll": [1]}, toll_weight=2).tolls.tolist() == [100, 0, 0, 100]
    assert triangle().add_links(twin | {"toll": [100]}, toll_weight=0.02).tolls.tolist() == [0, 0, 0, 2]
    jt.save(problem, tmp_path / "problem.h5")
    assert jt.solve(jt.load(tmp_path / "problem.h5")).revenue == pytest.approx(100 * DIRECT)


def test_designed_tolls_come_on_top_of_those_in_force():
    problem, best = triangle(100, toll_weight=0.02), 1900 / 3
    optimum = jt.system_optimum(problem)
    assert optimum.flow[0] == pytest.approx(best)
    assert jt.solve(problem, optimum.tolls).flow[0] == pytest.approx(best)
    assert jt.first_best_tolls(problem).equilibrium.flow[0] == pytest.approx(best)
    design = jt.design_tolls(problem, [2])
    assert design.x[0] == pytest.approx(150, rel=1e-4)
    assert design.bound == pytest.approx(optimum.total_time)

"""One small problem, written out in each format. Sharing its shape lets the tests share compiled code."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

LINKS = """\
link,tail,head,free_time,capacity,b,power,name
1,1,2,1.5,1200,0.15,4,Café Road
2,2,3,2.25,12500.5,0.15,4,Main
3,1,3,6,900,0.5,2,High St
4,3,1,4.125,1800,0.15,4,Ring
"""
DEMAND = "origin,destination,demand\n1,2,10\n2,1,1\n"
NET = """\
<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 4
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t2\t1200\t1\t1.5\t0.15\t4\t50\t0\t1\t;
\t2\t3\t12500.5\t2\t2.25\t0.15\t4\t50\t0\t1\t;
\t1\t3\t900\t3\t6\t0.5\t2\t50\t0\t1\t;
\t3\t1\t1800\t4\t4.125\t0.15\t4\t50\t0\t1\t;
"""
TRIPS = """\
<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 11.0
<END OF METADATA>

Origin 1
    1 : 0.0;    2 : 10.0;
Origin 2
    1 : 1.0;
"""
MATRIX = [[0, 10], [1, 0]]


def save(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_sample(problem):
    assert problem.network.tail.tolist() == [1, 2, 1, 3]
    assert problem.network.head.tolist() == [2, 3, 3, 1]
    assert problem.network.zones.tolist() == [1, 2]
    assert problem.cost.free_time.tolist() == [1.5, 2.25, 6, 4.125]
    assert problem.cost.capacity.tolist() == [1200, 12500.5, 900, 1800]
    assert problem.cost.b.tolist() == [0.15, 0.15, 0.5, 0.15]
    assert problem.cost.power.tolist() == [4, 4, 2, 4]
    assert problem.demand.tolist() == MATRIX


def assert_same(found, expected):
    """The same links, costs and trips. Zones are compared by id, in whatever order."""
    for name in ("tail", "head", "link_ids"):
        assert getattr(found.network, name).tolist() == getattr(expected.network, name).tolist()
    assert set(found.network.no_through.tolist()) == set(expected.network.no_through.tolist())
    assert dict(found.network.zone_nodes) == dict(expected.network.zone_nodes)
    for name in ("free_time", "capacity", "b", "power"):
        np.testing.assert_array_equal(getattr(found.cost, name), getattr(expected.cost, name))
    np.testing.assert_array_equal(found.fixed_cost, expected.fixed_cost)
    order = found.network.zone_index(expected.network.zones)
    np.testing.assert_array_equal(np.asarray(found.demand)[np.ix_(order, order)], expected.demand)


def warned(match, read, *args, **options):
    """What `read` returns, having warned exactly once."""
    with pytest.warns(jt.InputWarning, match=match) as caught:
        result = read(*args, **options)
    assert len(caught) == 1
    return result


def noted(match, read, *args, **options):
    """The problem that `read` returns without a warning, and with such a note."""
    problem = read(*args, **options)
    assert re.search(match, "\n".join(problem.notes), re.DOTALL)
    return problem


def refused(match, read, *args, **options):
    with pytest.raises(jt.InputError, match=f"(?s){match}"):
        read(*args, **options)


def quietly(read, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.InputWarning)
        return read(*args, **options)


def triangle(**columns):
    """Nodes 1, 2 and 3 joined both ways. Times are 10 + x / 100 on the side 1, 3, and else 4 + x / 100."""
    ends = {"tail": [1, 3, 1, 2, 2, 3], "head": [3, 1, 2, 1, 3, 2]}
    free_time = np.array([10, 10, 4, 4, 4, 4.0])
    return pd.DataFrame(
        ends | {"free_time": free_time, "capacity": 100 * free_time, "b": 1, "power": 1} | columns
    )


def links_of(problem):
    """`{id: (tail, head, free_time, capacity)}`."""
    network, cost = problem.network, problem.cost
    columns = (network.tail, network.head, cost.free_time, cost.capacity)
    return dict(zip(network.link_ids.tolist(), zip(*(c.tolist() for c in columns), strict=True), strict=True))


def flow_between(eq, tail, head):
    network = eq.network
    return np.asarray(eq.flow)[(network.tail == tail) & (network.head == head)].sum()

"""Fixtures for the engine's tests."""

from functools import cache

import pytest

from jaxtraffic.equilibrium import size_class
from jaxtraffic.equilibrium.shortest_paths.graph import Graph


@pytest.fixture
def become_regions(patch):
    """Call it to have small networks solved as regions are."""

    def apply():
        patch.setattr(Graph, "is_large", lambda *_: True)
        patch.setattr(Graph, "is_region", True)
        patch.setattr(size_class, "_FEWEST_ZONES", 1)  # A region's zones are never padded.
        patch.setattr(size_class, "_padded", cache(size_class._padded.__wrapped__))

    return apply

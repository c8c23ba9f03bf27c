"""The types that a file may hold, under names that never change.

A record is stored as its fields by name, and comes back through its constructor. So a field that is added
later needs a default, and one that is renamed needs its old name translated on loading.
"""

import datetime
import decimal
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from ..appraisal.case import BusinessCase
from ..appraisal.comparison import Comparison
from ..calibration.observations import Observations
from ..calibration.result import Calibration
from ..design.bilevel import Design
from ..equilibrium.result import Equilibrium
from ..model.alignment.changes import OnLinks
from ..model.caps import Cap
from ..model.choice_demand import DestinationChoice, ModeChoice
from ..model.classes import UserClass
from ..model.cost import BPR, INRETS, Akcelik, Conical
from ..model.cost_by_link import CostByLink
from ..model.demand import ExponentialDemand, LinearDemand
from ..model.externalities import Externality
from ..model.junctions import PriorityJunctions
from ..model.network import Network
from ..model.periods import Period
from ..model.problem import Problem
from ..model.route_choice import Logit
from ..model.tariffs import Tariff
from ..model.time_choice import TimeChoice
from ..model.turns import Turns
from ..optimize.mpec import MPECSolution
from ..optimize.result import History, Minimum
from ..projects.selection import Selection

SAVED = (Network, Problem, Equilibrium, Minimum, Comparison, BusinessCase)

RECORDS: dict[str, type] = {
    "Problem": Problem,
    "UserClass": UserClass,
    "Turns": Turns,
    "Cap": Cap,
    "Tariff": Tariff,
    "Externality": Externality,
    "Logit": Logit,
    "Period": Period,
    "OnLinks": OnLinks,
    "TimeChoice": TimeChoice,
    "BPR": BPR,
    "Conical": Conical,
    "Akcelik": Akcelik,
    "INRETS": INRETS,
    "CostByLink": CostByLink,
    "PriorityJunctions": PriorityJunctions,
    "LinearDemand": LinearDemand,
    "ExponentialDemand": ExponentialDemand,
    "DestinationChoice": DestinationChoice,
    "ModeChoice": ModeChoice,
    "Equilibrium": Equilibrium,
    "History": History,
    "Minimum": Minimum,
    "MPECSolution": MPECSolution,
    "Design": Design,
    "Calibration": Calibration,
    "Observations": Observations,
    "Selection": Selection,
    "Comparison": Comparison,
    "BusinessCase": BusinessCase,
}
DEMAND_FUNCTIONS = "demand_functions"
"""A further field of an equilibrium, for `compare`: each class's demand function, if it is built in."""
SEQUENCES: dict[str, type] = {"tuple": tuple, "list": list, "set": set}
MAPPINGS: dict[str, type] = {"dict": dict, "ordered dict": OrderedDict}

TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
}
"""Values that JSON lacks and a table's cell may hold: the type, and the ways to and from text."""
MISSING_VALUES = {"NAType": "NA", "NaTType": "NaT"}
"""Pandas' missing values, by the names of their types."""


class NewerFile(Exception):
    """The file holds a version, type, field or status that this release does not know."""

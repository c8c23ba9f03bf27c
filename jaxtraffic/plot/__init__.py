"""Maps and charts. Each takes a matplotlib axis as `ax`, or makes one, and returns it.

matplotlib is imported when the first one is drawn.
"""

from .charts import convergence as convergence
from .charts import day as day
from .charts import history as history
from .charts import rerouting as rerouting
from .maps import difference as difference
from .maps import network as network
from .maps import plans as plans
from .maps import zones as zones
from .selection import projects as projects
from .validation import fit as fit
from .validation import misfit as misfit

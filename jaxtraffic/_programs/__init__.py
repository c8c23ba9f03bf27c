"""All that depends on JAX's internals: programs that are kept for later processes, and reading traces.

The rest of the package imports only the names below, and works as it would if `program` were `jax.jit`.
"""

from .executables import default_device as default_device
from .hoisting import Hoisted as Hoisted
from .hoisting import hoist as hoist
from .program import program as program
from .program import quick_jit as quick_jit
from .rehearsal import compiling_together as compiling_together
from .rehearsal import is_true as is_true
from .store import cache_folder as cache_folder
from .tracing import is_staging as is_staging
from .tracing import is_traced as is_traced
from .tracing import tangent_or_none as tangent_or_none
from .tracing import zero_tangent as zero_tangent
from .waiting import waiting as waiting

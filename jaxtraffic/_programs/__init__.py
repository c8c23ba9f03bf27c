"""Functions that are compiled once, and kept for later processes."""

from .executables import default_device as default_device
from .program import program as program
from .program import quick_jit as quick_jit
from .rehearsal import compiling_together as compiling_together
from .rehearsal import is_true as is_true
from .store import cache_folder as cache_folder
from .waiting import waiting as waiting

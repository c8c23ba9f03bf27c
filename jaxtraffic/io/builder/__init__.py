"""The one place that makes a problem of what any format has translated into a `Source`."""

from . import additions as additions  # Enters the reader of Problem.add_links.

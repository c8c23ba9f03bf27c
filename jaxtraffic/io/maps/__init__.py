"""Problems and results for other tools to draw."""

from .geojson import write_geojson as write_geojson
from .geopackage import write_geopackage as write_geopackage

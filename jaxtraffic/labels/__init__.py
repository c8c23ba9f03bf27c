"""Users' ids and labels, and the rows that they name. Nothing here knows of a `Network`."""

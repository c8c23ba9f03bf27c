"""A base year that matches what was observed: validation, and fitting demand and delay to it."""

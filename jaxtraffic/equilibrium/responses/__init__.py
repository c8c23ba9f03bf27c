"""The loops around a route solver: on elastic demand, and on the prices of caps."""

"""Demand and other zone matrices, in every form that is accepted."""

"""Runs with a force, for the transform of f in v: two kinds of step, and the choice of grids."""

"""Run files, formulas and results."""

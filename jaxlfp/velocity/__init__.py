"""Operators on the mapped Chebyshev grid in v."""

"""Walls and varying media, on cells in x and a stretched grid in v."""

from .method import DiscreteOrdinates

__all__ = ["DiscreteOrdinates"]

"""A simulation of particles."""

from .method import Particles

__all__ = ["Particles"]

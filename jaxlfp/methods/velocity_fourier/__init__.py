"""Any force on a periodic line, for the transform of f in v."""

from .method import VelocityFourier

__all__ = ["VelocityFourier"]

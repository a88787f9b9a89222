"""The limit equation: by Fourier modes without walls, and as a Markov chain between them."""

from .method import DiffusionLimit

__all__ = ["DiffusionLimit"]

"""Particles: where they start, how they move, and how they are counted."""

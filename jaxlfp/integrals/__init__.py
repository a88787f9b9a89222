"""Piecewise polynomials, and their Fourier integrals at any frequency."""

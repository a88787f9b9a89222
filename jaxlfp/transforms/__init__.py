"""The Fourier transform in v, where fat tails become a cusp at ξ = 0."""

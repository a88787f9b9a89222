"""How the Fourier methods on a line choose their own grid, and report on the user's."""

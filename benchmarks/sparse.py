"""`VelocityFourier`'s discretisation on SciPy's sparse LU, for the forced case."""

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from scipy.interpolate import BarycentricInterpolator

EXPLICIT = [[1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]]
IMPLICIT = [[], [1 / 6], [-1 / 2, 1 / 2], [3 / 2, -3 / 2, 1 / 2]]


class SparseSolver:
    """The modes 0 ≤ k < nx/2 on the whole line in ξ, with one LU factorisation for all."""

    def __init__(self, s, eps, dt, nx, edges, order):
        inner = np.polynomial.Legendre.basis(order - 1).deriv().roots()
        nodes = np.concatenate([[-1], inner, [1]])
        derivative = BarycentricInterpolator(nodes, np.eye(order)).derivative(nodes)
        edges = np.concatenate([-edges[:0:-1], edges])
        halves = np.diff(edges)[:, None] / 2
        self.xi = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        self.eps, self.dt, self.nx, self.a = eps, dt, nx, eps ** (2 * s) / (dt / 2)
        self.x = (np.arange(nx) - (nx - 1) / 2) * 2 * np.pi / nx

        slopes = scipy.sparse.kron(scipy.sparse.eye_array(len(halves)), derivative)
        place = np.tile(np.arange(order), len(halves))
        blocks = []
        for k in range(nx // 2):
            speed = (self.xi - eps * k) / np.repeat(halves, order)
            left = np.maximum(speed, 0) * (place == 0) * order * (order - 1) / 2
            right = np.maximum(-speed, 0) * (place == order - 1) * order * (order - 1) / 2
            diagonal = self.a + np.abs(self.xi) ** (2 * s) + left + right
            upwind = scipy.sparse.diags_array(
                [-left[1:], diagonal, -right[:-1]], offsets=[-1, 0, 1]
            )
            blocks.append(scipy.sparse.diags_array(speed) @ slopes + upwind)
        matrix = scipy.sparse.block_diag(blocks, format="csc")
        matrix.eliminate_zeros()
        self.factors = scipy.sparse.linalg.splu(matrix)

    def solve(self, known):
        columns = self.factors.solve(self.a * known.reshape(-1, 1).view(float))
        return (columns[:, 0] + 1j * columns[:, 1]).reshape(known.shape)

    def kick(self, f):
        middle, nk = len(self.xi) // 2, len(f)
        mirrored = f[:0:-1, middle - 1 :: -1].conj()
        modes = np.concatenate([f[:, middle:], np.zeros((1, middle)), mirrored])
        product = scipy.fft.fft(-np.sin(self.x)[:, None] * scipy.fft.ifft(modes, axis=0), axis=0)
        both = np.concatenate([product[-np.arange(nk), ::-1].conj(), product[:nk]], axis=1)
        return both * (-1j * self.xi / self.eps)

    def density(self, steps):
        """Run the forced case."""
        start = scipy.fft.rfft(1 + np.sin(self.x) / 2)[: self.nx // 2, None]
        f = start * np.exp(-(self.xi**2) / 4)
        for _ in range(steps):
            stage, kicks, decays = f, [], []
            for explicit, implicit in zip(EXPLICIT, IMPLICIT, strict=True):
                kicks.append(self.kick(stage))
                known = f + sum(self.dt * w * kick for w, kick in zip(explicit, kicks, strict=True))
                known += sum(2 * w * decay for w, decay in zip(implicit, decays, strict=True))
                stage = self.solve(known)
                decays.append(stage - known)
            f = stage
        return scipy.fft.irfft(f[:, len(self.xi) // 2], self.nx)

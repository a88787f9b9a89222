"""A plain Vlasov-Poisson code in NumPy, without collisions: Fourier shifts in x and in v.

The splitting is PEFRL, of fourth order (Omelyan, Mryglod and Folk, 2002). Transforms are real, and
the phases of the shifts in x are computed once.
"""

import numpy as np
from scipy import fft

_XI, _LAMBDA, _CHI = 0.1786178958448091, -0.2123418310626054, -0.06626458266981849
_DRIFTS = (_XI, _CHI, 1 - 2 * (_CHI + _XI), _CHI, _XI)
_KICKS = ((1 - 2 * _LAMBDA) / 2, _LAMBDA, _LAMBDA, (1 - 2 * _LAMBDA) / 2)


def densities(initial, lx, nx, v_max, nv, interval, intervals, steps, external=None):
    """ρ at the cell centres after each interval, which takes so many steps."""
    x, dv = (np.arange(nx) - (nx - 1) / 2) * (2 * lx / nx), 2 * v_max / nv
    v, dt = (np.arange(nv) - (nv - 1) / 2) * dv, interval / steps
    k, xi = np.arange(nx // 2 + 1) * np.pi / lx, 2 * np.pi * fft.rfftfreq(nv, dv)
    phases = [np.exp(-1j * share * dt * k[:, None] * v) for share in _DRIFTS]
    integral, applied = -1j / np.where(k == 0, np.inf, k), 0.0 if external is None else external(x)

    modes, saved = fft.rfft(initial(x[:, None], v), axis=0), []
    for _ in range(intervals):
        for _ in range(steps):
            for phase, share in zip(phases, _KICKS, strict=False):
                modes *= phase
                force = fft.irfft(integral * modes.sum(1) * dv, nx) + applied
                in_v = fft.rfft(fft.irfft(modes, nx, axis=0))
                in_v *= np.exp(-1j * share * dt * force[:, None] * xi)
                modes = fft.rfft(fft.irfft(in_v, nv), axis=0)
            modes *= phases[-1]
        saved.append(fft.irfft(modes.sum(1) * dv, nx))
    return np.array(saved)

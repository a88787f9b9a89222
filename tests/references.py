"""References in mpmath and SciPy that share no code with the package."""

import mpmath as mp


def stable_density(v, s):
    """M(v) from Zolotarev's integral, whose integrand is positive, in 40 digits."""
    with mp.workdps(40):
        alpha = 2 * mp.mpf(s)
        scale = alpha ** (-1 / alpha)
        x = abs(mp.mpf(v)) / scale
        if x == 0:
            return float(mp.gamma(1 + 1 / alpha) / mp.pi / scale)
        if alpha == 1:
            return float(1 / (mp.pi * (1 + x * x)))
        power = alpha / (alpha - 1)

        def log_g(angle):
            ratio = x * mp.cos(angle) / mp.sin(alpha * angle)
            return power * mp.log(ratio) + mp.log(mp.cos((alpha - 1) * angle) / mp.cos(angle))

        def angle_where(level):
            low, high = mp.mpf(0), mp.pi / 2
            for _ in range(110):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if (log_g(middle) > level) == (alpha > 1) else (low, middle)
                )
            return middle

        levels = (-30, -20, -12, -6, -3, -1, 0, 1, 2, 4)
        cuts = sorted([0, mp.pi / 2, *(angle_where(level) for level in levels)])
        width = cuts[-2] - cuts[1]

        def integrand(angle):
            g = log_g(angle).real
            return mp.exp(g - mp.exp(g)) / width if g < 6 else 0

        integral = mp.quad(integrand, cuts, maxdegree=4)
        return float(abs(power) / (mp.pi * x) * integral * width / scale)

"""References that share no code with the library: thewalrus on unrolled circuits, and mpmath."""

import mpmath as mp
import numpy as np
from thewalrus import symplectic as walrus

mp.mp.dps = 120


def unrolled(stages, io, covs, means=None):
    """The joint (cov, mean) of all outputs, with a mode for every pulse.

    A stage is a dict of matrix and, optionally, efficiency, thermal and displacement.
    """
    covs = np.asarray(covs)
    steps = len(covs)
    sizes = [len(stage["matrix"]) // 2 - io for stage in stages]
    total = steps * io + sum(sizes)
    mean, cov = np.zeros(2 * total), np.eye(2 * total)
    for t in range(steps):
        pulse = list(range(t * io, (t + 1) * io))
        index = pulse + [mode + total for mode in pulse]
        cov[np.ix_(index, index)] = covs[t]
        mean[index] = 0 if means is None else np.asarray(means[t])
        first = steps * io
        for stage, size in zip(stages, sizes, strict=True):
            modes = pulse + list(range(first, first + size))
            first += size
            gate = walrus.expand(np.asarray(stage["matrix"]), modes, total)
            mean, cov = gate @ mean, gate @ cov @ gate.T
            mean[modes + [mode + total for mode in modes]] += stage.get("displacement", 0)
            for mode in modes[io:] if stage.get("efficiency", 1) < 1 else ():
                mean, cov = walrus.loss(
                    mean, cov, stage["efficiency"], mode, stage.get("thermal", 0)
                )
    return part((cov, mean), range(steps * io))


def part(state, modes):
    cov, mean = state
    index = [*modes, *(mode + len(mean) // 2 for mode in modes)]
    return cov[np.ix_(index, index)], mean[index]


def stage_of(layer):
    return {
        "matrix": layer.matrix.detach().numpy(),
        "efficiency": layer.loop_efficiency,
        "thermal": layer.loop_thermal_photons,
        "displacement": 0 if layer.displacement is None else layer.displacement.detach().numpy(),
    }


def exact_state(nus, strengths, seed):
    """A covariance in 120 digits: thermal modes, mixed, squeezed by ``strengths``, mixed again."""
    rng, n = np.random.default_rng(seed), len(nus)

    def passive():
        w = rng.normal(size=(n, n))
        return mp.expm(mp.matrix(np.block([[w - w.T, -w - w.T], [w + w.T, w - w.T]]).tolist()))

    stretch = mp.diag([mp.exp(sign * mp.mpf(r)) for sign in (-1, 1) for r in strengths])
    matrix = passive() * stretch * passive()
    return matrix * mp.diag(2 * list(nus)) * matrix.T


def _omega(cov):
    return mp.matrix(walrus.sympmat(cov.rows // 2).tolist())


def _moduli(matrix):
    return sorted(abs(value) for value in mp.eig(matrix, left=False, right=False))[::2]


def exact_fidelity(a, b):
    omega = _omega(a)
    ws = _moduli(omega.T * mp.inverse(a + b) * (omega + b * omega * a) * omega)
    return float(mp.fprod(w + mp.sqrt(max(w**2 - 1, 0)) for w in ws) / mp.sqrt(mp.det((a + b) / 2)))


def exact_entropy(cov):
    photons = [(nu - 1) / 2 for nu in _moduli(_omega(cov) * cov)]
    return float(sum((n + 1) * mp.log(n + 1, 2) - n * mp.log(n, 2) for n in photons if n > 0))


def exact_negativity(cov):
    mirror = mp.diag([-1 if index == cov.rows // 2 else 1 for index in range(cov.rows)])
    return float(-sum(mp.log(nu) for nu in _moduli(_omega(cov) * mirror * cov * mirror) if nu < 1))

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import integrate, linalg, special
from thewalrus import quantum
from torch.autograd import gradcheck, gradgradcheck

import qornn_torch as q
from qornn_torch import fock
from qornn_torch.hardware import import_strawberryfields

from support import F64, close, state_with

C128 = torch.complex128


def random_matrix(side, rank, seed):
    factor = np.random.default_rng(seed).normal(size=(side, rank, 2)) @ [1, 1j]
    return factor @ factor.conj().T / np.sum(abs(factor) ** 2)


def leaf(*values):
    return torch.tensor(values, dtype=F64, requires_grad=True)


@pytest.mark.parametrize("parity", [1, -1])
@pytest.mark.parametrize("alpha", [1e-3, 0.004j, 1.2 - 0.5j, 11])
@mp.workdps(40)
def test_a_cat_is_the_sum_of_two_coherent_states(alpha, parity):
    a = mp.mpc(alpha)
    norm = mp.sqrt(2 * (mp.exp(abs(a) ** 2) + parity * mp.exp(-(abs(a) ** 2))))
    ket = [complex((a**n + parity * (-a) ** n) / mp.sqrt(mp.fac(n)) / norm) for n in range(180)]
    close(fock.cat(alpha, 180, parity, dtype=C128), np.outer(ket, np.conj(ket)), 1e-13)


def test_cats_of_no_size_are_number_states_with_right_slopes():
    close(fock.cat(0, 4, [1, -1]), fock.number([0, 1], 4))
    for start in (leaf(0, 0), leaf(0.5, 0.2)):
        assert gradgradcheck(lambda x: fock.cat(torch.complex(*x), 6, [1, -1]), start)
        assert gradcheck(lambda x: fock.cat(torch.complex(*x), 6, [1, -1]), start)


@pytest.mark.parametrize("bit", [0, 1])
def test_grid_states_are_those_of_strawberry_fields(bit):
    sf = import_strawberryfields()
    program = sf.Program(1)
    with program.context as modes:
        sf.ops.GKP([bit * math.pi, 0], epsilon=0.45**2) | modes[0]
    expected = sf.Engine("fock", backend_options={"cutoff_dim": 80}).run(program).state.dm()
    close(fock.gkp(bit, 0.45, 80, dtype=F64), expected, 1e-9)


def test_a_cut_state_warns_and_is_not_normalized_again():
    with pytest.warns(q.PrecisionWarning, match="cutoff of 4 loses 0.13 .* Raise") as caught:
        cut = fock.cat(1.3, 4, dtype=F64)
    assert caught[0].filename == __file__
    close(cut, fock.cat(1.3, 30, dtype=F64)[:4, :4])
    with pytest.warns(q.PrecisionWarning, match="cutoff of 20") as caught:
        cut = fock.gkp(1, 0.25, 20, dtype=F64)
    assert caught[0].filename == __file__
    whole = fock.gkp(1, 0.25, 200, dtype=F64)
    close(cut, whole[:20, :20])
    close(whole.trace(), 1)
    assert gradcheck(lambda delta: fock.gkp([0, 1], delta, 14)[:, :5, 2], leaf(0.7))


@pytest.mark.parametrize("n", [0, 1, 6, 199])
def test_wigner_function_of_a_number_state_is_laguerres(n):
    x, p = np.linspace(-32, 32, 41), np.array([0, 0.3, 9])
    squares = x**2 + p[:, None] ** 2
    expected = (-1) ** n * special.eval_laguerre(n, squares) * np.exp(-squares / 2) / math.tau
    close(fock.wigner(fock.number(n, n + 1, dtype=F64), x, p), expected, 1e-13)


def test_wigner_function_of_a_gaussian_state_has_its_moments():
    cov, mean = state_with([1.4], 3)
    rho, x, p = quantum.density_matrix(mean.numpy(), cov.numpy(), cutoff=80), [-1, 0.5], [0, 1, 2]
    points = torch.cartesian_prod(torch.tensor(p, dtype=F64), torch.tensor(x, dtype=F64)).flip(-1)
    expected = torch.distributions.MultivariateNormal(mean, cov).log_prob(points).exp()
    close(fock.wigner(rho, x, p), expected.view(3, 2))
    close(fock.parity(rho), math.tau * fock.wigner(rho, 0, 0))
    assert gradgradcheck(lambda x, p: fock.wigner(rho, x, p), (leaf(0, 1), leaf(-0.5)))


@pytest.mark.parametrize(("n", "cutoff"), [(0, 1), (1, 2), (1, 30), (5, 6), (20, 21)])
def test_negative_volume_of_a_number_state_is_a_radial_integral(n, cutoff):
    def density(s):
        return (-1) ** n * special.eval_laguerre(n, s) * math.exp(-s / 2) / 2

    edges = [0, *special.roots_laguerre(n)[0]] if n else []
    rings = [integrate.quad(density, *pair)[0] for pair in itertools.pairwise(edges)]
    expected = -sum(min(ring, 0) for ring in rings)
    close(
        fock.negative_volume(fock.number(n, cutoff, dtype=F64)), expected, 1e-4 if n > 5 else 2e-5
    )


@pytest.mark.parametrize("turn", [1, 1j, np.exp(0.3j)])
def test_negative_volume_of_a_large_cat_is_that_of_its_fringes(turn):
    close(fock.negative_volume(fock.cat(5 * turn, 80, dtype=F64)), 1 / math.pi, 1e-4)


def test_negative_volume_warns_of_the_ripples_of_a_slight_cut():
    laser = fock.density_matrix(q.coherent(2.0, dtype=F64), 15)
    with pytest.warns(q.PrecisionWarning, match="may add about 4e-03"):
        assert 2e-3 < fock.negative_volume(laser) < 8e-3


def test_negative_volume_has_the_slope_of_its_closed_form():
    kept = leaf(0.9, 0.7, 0.3)
    found = fock.negative_volume(torch.diag_embed(torch.stack([1 - kept, kept], -1)))
    expected = (2 * kept * torch.exp(1 / (2 * kept) - 1) - 1) * (kept > 0.5)
    close(found, expected, 1e-5)
    close(*(torch.autograd.grad(each.sum(), kept) for each in (found, expected)), 2e-4)


def test_fidelity_is_uhlmanns_at_every_rank():
    states = np.stack([random_matrix(5, rank, rank) for rank in (1, 2, 4, 5)])
    factors = [linalg.orth(rho) for rho in states]
    factors = [
        f @ linalg.sqrtm(f.conj().T @ rho @ f) for f, rho in zip(factors, states, strict=True)
    ]
    expected = [[linalg.svdvals(a.conj().T @ b).sum() ** 2 for b in factors] for a in factors]
    close(fock.fidelity(states[:, None], states), expected, 1e-12)
    single = fock.fidelity(states[:, None].astype(np.complex64), states.astype(np.complex64))
    assert single.dtype == torch.float32
    close(single, expected, 1e-5)


@pytest.mark.parametrize(
    "start",
    [(0, 0, 0, 0), (0, 0.3, 0.4, 0), (0.4, 0.1, 0, 0.5), (0.3, 0.2, 0.3, 0), (0.2, 0.3, 0.5, 0.4)],
    ids=["vacuum", "pure and mixed", "mixed and pure", "alike", "mixed"],
)
def test_fidelity_and_its_slopes_are_the_gaussian_ones(start):
    x = leaf(*start)
    a = q.squeezed_thermal(x[0] ** 2, x[1], 0.5)
    b = q.displace(q.squeezed_thermal(x[2] ** 2, 0.2), x[3] * torch.tensor([1, -2]))
    found = fock.fidelity(fock.density_matrix(a, 50), fock.density_matrix(b, 50))
    close(found, q.fidelity(a, b), 1e-8)
    moving = [i for i in range(4) if i % 2 or start[i]]  # From a pure state the slope has a kink.
    slopes = [torch.autograd.grad(f, x, retain_graph=True)[0] for f in (found, q.fidelity(a, b))]
    close(slopes[0][moving], slopes[1][moving], 5e-6)


@pytest.mark.parametrize(("photons", "other", "cutoff"), [(0.1, 3.0, 80), (0.3, 1.0, 40)])
def test_single_precision_keeps_the_faint_tail_in_a_fidelity(photons, other, cutoff):
    x, exact = torch.tensor(photons, requires_grad=True), leaf(photons)
    found = fock.fidelity(*(fock.density_matrix(q.thermal(n), cutoff) for n in (x, other)))
    expected = (((exact + 1) * (other + 1)).sqrt() - (exact * other).sqrt()) ** -2
    close(found, expected[0], 1e-6)
    close(torch.autograd.grad(found, x)[0], torch.autograd.grad(expected, exact)[0][0], 1e-5)


def test_fidelity_has_slopes_at_equal_eigenvalues_and_towards_loss():
    def of_even_mixture(x):
        return fock.fidelity(torch.eye(3, dtype=F64) / 3, torch.diag(x.softmax(0)))

    assert gradcheck(of_even_mixture, leaf(0, 0, 1))
    assert gradgradcheck(of_even_mixture, leaf(0, 0, 1))
    kept = leaf(1)
    found = fock.fidelity(fock.number(1, 2, dtype=F64), torch.diag(torch.cat([1 - kept, kept])))
    close(torch.autograd.grad(found, kept)[0], [1])


def test_a_nan_stays_in_its_own_place_of_the_batch():
    rho = np.stack([random_matrix(3, 2, 0), np.full((3, 3), np.nan)])
    for measure in (fock.parity, fock.negative_volume, lambda r: fock.fidelity(r, rho[0])):
        close(measure(rho)[0], measure(rho[0]))
        assert measure(rho)[1].isnan()
        assert measure(rho[:0]).shape == (0,)


PAIR = q.apply_gate(q.vacuum(2), q.two_mode_squeezer(0.1))


def test_a_product_of_states_of_one_mode_is_compared_with_one_of_two():
    twins = torch.kron(fock.number(1, 4), fock.number(1, 4))
    expected = (math.tanh(0.1) / math.cosh(0.1)) ** 2
    close(fock.fidelity(fock.density_matrix(PAIR, 4), twins), expected, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fock.parity([[0.5, 0.3], [0, 0.5]]), "not Hermitian"),
        (lambda: fock.parity([np.eye(2) / 2, np.diag([1.1, -0.1])]), "index 1 .* eigenvalue -0.1"),
        (lambda: fock.parity(torch.tensor([1, -1e-4]).diag()), "eigenvalue .* use float64"),
        (lambda: fock.parity(torch.tensor([1, 1e-4]).diag()), "trace .* use float64"),
        (lambda: fock.parity(torch.tensor([1.1, -0.1]).diag()), "no state.$"),
        (lambda: fock.parity(np.diag([1, -1e-4])), "no state.$"),
        (lambda: fock.parity(np.eye(2)), "trace of 2"),
        (lambda: fock.parity(np.diag([np.inf, 0])), "trace of inf"),
        (lambda: fock.parity([0.6, 0.8]), "ket"),
        (lambda: fock.parity(np.array([[0.6], [0.8]])), "ket"),
        (lambda: fock.parity(q.vacuum(1)), "density_matrix"),
        (lambda: fock.parity(fock.herald(PAIR, {0: 1}, 3)), "only the first"),
        (lambda: fock.parity(fock.density_matrix(PAIR, 4)), "2 modes"),
        (lambda: fock.parity([fock.number(0, 2), fock.number(0, 3)]), "same cutoff"),
        (lambda: fock.negative_volume(np.eye(201) / 201), "limit of 200"),
        (lambda: fock.fidelity(fock.density_matrix(PAIR, 4), fock.cat(0.5, 16)), "2 and b of 1"),
        (lambda: fock.fidelity(*(fock.density_matrix(q.vacuum(n), 6 - n) for n in (4, 2))), "of 4"),
        (lambda: fock.fidelity(fock.number(0, 2), fock.number(0, 3)), "same cutoff"),
        (lambda: fock.fidelity(fock.number([0, 1], 2), fock.number([0] * 3, 2)), "broadcast"),
        (lambda: fock.wigner(fock.number(0, 2), np.eye(2), 0), "meshgrid"),
        (lambda: fock.wigner(fock.number(0, 2), 1j, 0), "real"),
        (lambda: fock.number(3, 3), "from 0 to 2"),
        (lambda: fock.number(0.5, 3), "whole number"),
        (lambda: fock.number(0, 10**6), "limit of 200"),
        (lambda: fock.cat(1, 9, 0), "1 .even. or -1"),
        (lambda: fock.cat(math.nan, 9), "finite"),
        (lambda: fock.cat([1, 2], 20, [1, 1, 1]), "broadcast"),
        (lambda: fock.gkp(2, 0.3, 9), "0 or 1"),
        (lambda: fock.gkp(0, 10, 9), "delta"),
        (lambda: fock.gkp([0, 1], [0.5] * 3, 30), "broadcast"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(q.InputError, match=message):
        call()

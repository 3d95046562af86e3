import itertools
import math

import numpy as np
import pytest
import torch
from scipy import signal, stats
from thewalrus import quantum, threshold_detection_prob

import qornn_torch as q

from support import F64, close, random_series, state_with

DISTRIBUTIONS = [
    lambda state, dark: q.photon_distribution(state, 4, dark=dark),
    lambda state, dark: q.click_distribution(state, dark=dark),
    lambda state, dark: q.photon_covariance(state, dark=dark),
]


def laser(*photons):
    mean = torch.tensor([2 * math.sqrt(n) for n in photons] + [0] * len(photons), dtype=F64)
    return q.GaussianState(torch.eye(len(mean), dtype=F64), mean)


@pytest.mark.slow  # thewalrus compiles.
def test_dark_counts_are_those_of_a_laser_on_the_same_detector():
    state, dark = state_with([1.4, 1], seed=2), [0.3, 1.7]
    cov, mean = (part.numpy() for part in state)
    light = np.einsum("aabb->ab", quantum.density_matrix(mean, cov, cutoff=6)).real
    poisson = np.outer(*(stats.poisson.pmf(range(6), each) for each in dark))
    expected = signal.convolve2d(light, poisson)[:6, :6]
    close(q.photon_distribution(state, 6, dark=dark), expected, 1e-12)
    close(q.photon_distribution(state, 6, [[1], [0]], dark=np.array(dark)[::-1]), expected.T, 1e-12)

    cov, mean = (part.numpy() for part in q.product(state, laser(*dark)))
    clicks = np.zeros((2, 2))
    for a, b, c, d in itertools.product((0, 1), repeat=4):
        clicks[a | c, b | d] += threshold_detection_prob(mean, cov, np.array([a, b, c, d])).real
    close(q.click_distribution(state, dark=dark), clicks, 1e-12)
    together = np.hstack([np.eye(2)] * 2)
    expected = together @ quantum.photon_number_covmat(mean, cov) @ together.T
    close(q.photon_covariance(state, dark=dark), expected, 1e-12)


@pytest.mark.parametrize(("photons", "dark", "cutoff"), [(1e-9, 2e-9, 20), (150, 900, 1500)])
def test_a_laser_stays_poisson_far_into_its_tails(photons, dark, cutoff):
    found = q.photon_distribution(laser(photons / 2, photons / 2), cutoff, [[0, 1]], dark=dark)
    expected = stats.poisson.pmf(range(cutoff), photons + dark)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-290)


def test_three_detectors_keep_their_order_and_rare_clicks_their_digits():
    photons, dark = np.array([1e-13, 0, 3e-12]), np.array([2e-13, 5e-15, 0])
    each = [(math.exp(-n), -math.expm1(-n)) for n in photons + dark]
    found = q.click_distribution(laser(*photons), dark=dark)
    np.testing.assert_allclose(found, np.einsum("a,b,c", *each), rtol=1e-10)
    each = [stats.poisson.pmf(range(3), n) for n in photons + dark]
    found = q.photon_distribution(laser(*photons), 3, dark=dark)
    np.testing.assert_allclose(found, np.einsum("a,b,c", *each), rtol=1e-10)


@pytest.mark.parametrize("function", DISTRIBUTIONS)
def test_dark_counts_broadcast_with_the_batch(function):
    states, dark = random_series(2, 1, 3), torch.rand(4, 1, 2, dtype=F64)
    found = function(states, dark)
    assert found.shape[:2] == (4, 3)
    close(found[3, 1], function(q.GaussianState(*(x[0, 1] for x in states)), dark[3, 0]), 1e-13)
    close(function(states, 0.2), function(states, [0.2, 0.2]), 0)
    close(function(states, 0), function(states, None), 0)
    close(torch.vmap(lambda each: function(states, each)[0])(dark), found, 1e-13)
    assert function(states.to(torch.float32), dark).dtype == torch.float32


@pytest.mark.parametrize("function", DISTRIBUTIONS[:2])
def test_gradients_hold_for_the_state_and_the_dark_counts(function):
    def of(r, dark):
        return function(q.product(q.squeezed(r), laser(0.5)), dark)

    given = [torch.tensor(x, dtype=F64, requires_grad=True) for x in (0.3, [0.2, 1.0])]
    assert torch.autograd.gradcheck(of, given)


def test_no_dark_counts_still_have_their_slopes():
    def counts(dark):
        return q.photon_distribution(laser(0.7), 70, dark=dark)

    zero, poisson = torch.zeros((), dtype=F64), stats.poisson.pmf(range(70), 0.7)
    close(torch.autograd.functional.jacobian(counts, zero), -np.diff([0, *poisson]), 1e-14)
    curvature = torch.autograd.functional.hessian(lambda dark: counts(dark)[2], zero)
    close(curvature, np.diff(poisson, 2)[0], 1e-14)
    slopes = torch.func.jacfwd(lambda dark: q.click_distribution(laser(0.7), dark=dark))(zero)
    close(slopes, [-poisson[0], poisson[0]], 1e-14)


def test_samples_have_dark_counts_of_their_own():
    def drawn():
        generator = torch.Generator().manual_seed(1)
        return q.sample_photons(laser(1, 0.2), 20_000, dark=[[0, 2], [0.5, 0]], generator=generator)

    shots = drawn()
    assert (shots.shape, shots.dtype) == ((2, 20_000, 2), torch.int64)
    assert torch.equal(shots, drawn())
    columns = shots.permute(0, 2, 1).flatten(0, 1).double()
    close(columns.mean(-1), [1, 2.2, 1.5, 0.2], 0.04)
    close(columns.cov(), np.diag([1, 2.2, 1.5, 0.2]), 0.08)


@pytest.mark.parametrize("function", [*DISTRIBUTIONS, lambda s, d: q.sample_photons(s, 1, dark=d)])
@pytest.mark.parametrize(
    "dark", [-0.1, [0.1, math.nan], math.inf, [0.1], [0.1] * 3, np.zeros((4, 2)), "rate", 1j]
)
def test_bad_dark_counts_are_refused_by_name(function, dark):
    with pytest.raises(q.InputError, match="dark"):
        function(random_series(2, 1, 3), dark)

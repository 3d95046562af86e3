import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from thewalrus import quantum as walrus

import qornn_torch as q
from qornn_torch.gaussian.conventions import omega_times

import oracle
from support import F64, close, random_series, random_symplectic, state_with

DB20 = math.log(10)
# Symplectic eigenvalues and squeezing strengths.
HARD = {
    "vacuum": ([1, 1], [0, 0]),
    "pure": ([1, 1], [0.7, 0.2]),
    "partly pure": ([1, 3], [0.7, 0.2]),
    "equal eigenvalues": ([2, 2], [0.5, 0.5]),
    "mixed": ([1.5, 4], [0.3, 0.1]),
    "20 dB pure": ([1, 1], [DB20, DB20]),
    "20 dB mixed": ([1, 2], [DB20, 0]),
    "hot": ([20001, 20001], [0.3, 0]),
    "hot and pure": ([1, 20001], [0.3, 0]),
}
seeds = st.integers(0, 2**20)
spectra = st.lists(st.sampled_from([1.0, 1.0, 1.001, 2.0, 30.0]), min_size=2, max_size=4)


def rounded(exact):
    cov = torch.tensor(np.array(exact.tolist(), dtype=float))
    return q.GaussianState(cov, torch.zeros(len(cov), dtype=F64))


def moved(state, generator):
    """The state after a small circuit, which keeps its pure modes pure."""
    return q.apply_gate(state, torch.matrix_exp(omega_times(generator + generator.T)))


@pytest.mark.parametrize("modes", [1, 2, 4])
@pytest.mark.parametrize(("nu_a", "nu_b"), [(1, 1), (1, 2.5), (1.3, 2.5)])
def test_fidelity_matches_thewalrus(modes, nu_a, nu_b):
    a, b = state_with([nu_a] * modes, 1), state_with(nu_b ** np.linspace(1, 2, modes), 2)
    expected = walrus.fidelity(a.mean.numpy(), a.cov.numpy(), b.mean.numpy(), b.cov.numpy())
    close(q.fidelity(a, b), expected.real)


@pytest.mark.parametrize("nus", [[1, 1], [1.1, 1.4], [1.05, 1.1, 1.2, 1.3]])
def test_entropy_and_negativity_match_thewalrus(nus):
    state = state_with(nus, 3, squeezing=0.6)
    spectrum = np.abs(np.linalg.eigvals(omega_times(state.cov)))
    close(np.sort(spectrum)[::2], nus)
    close(q.entropy(state), walrus.vonneumann_entropy(state.cov.numpy()).real / math.log(2))
    modes = list(range(len(nus) // 2))
    expected = walrus.log_negativity(state.cov.numpy(), modes)
    assert expected > 0.01
    close(q.log_negativity(state, modes), expected.real)


def test_unclipped_negativity_goes_below_zero_on_separable_states():
    warm = q.product(q.thermal(1.0, dtype=F64), q.thermal(1.0, dtype=F64))
    state = q.apply_gate(warm, q.two_mode_squeezer(torch.tensor([0.2, 0.9], dtype=F64)))
    close(q.log_negativity(state, clip=False), [0.4 - math.log(3), 1.8 - math.log(3)])
    close(q.log_negativity(state), [0, 1.8 - math.log(3)])


@pytest.mark.parametrize("first", HARD)
def test_hard_states_match_mpmath(first):
    a = oracle.exact_state(*HARD[first], seed=1)
    close(q.entropy(rounded(a)), oracle.exact_entropy(a))
    close(q.log_negativity(rounded(a)), oracle.exact_negativity(a))
    for b in [a, *(oracle.exact_state(*spec, seed=2) for spec in HARD.values())]:
        value = q.fidelity(rounded(a), rounded(b))
        assert 0 <= value <= 1
        assert value.item() == pytest.approx(oracle.exact_fidelity(a, b), rel=1e-9)


@pytest.mark.parametrize(("nu", "r"), [(1, 0), (1, DB20), (3, DB20), (20001, 0.5)])
def test_hard_one_mode_fidelities_match_mpmath(nu, r):
    a = oracle.exact_state([nu], [r], seed=1)
    for b in (a, oracle.exact_state([1], [DB20], 2), oracle.exact_state([20001], [0], 2)):
        value = q.fidelity(rounded(a), rounded(b)).item()
        assert value == pytest.approx(oracle.exact_fidelity(a, b), rel=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("name", HARD)
def test_gradients_are_finite_at_hard_states(name, dtype):
    cov, mean = rounded(oracle.exact_state(*HARD[name], seed=1)).to(dtype)
    state = (cov.requires_grad_(), mean)
    other, one = state_with([1, 2], 5).to(dtype), q.reduced(state, [0])
    values = [q.entropy(state), q.log_negativity(state), q.fidelity(state, other)]
    values += [q.fidelity(state, state), q.fidelity(one, one), q.fidelity(one, q.vacuum())]
    for value in values:
        assert value.isfinite()
        assert torch.autograd.grad(value, cov, retain_graph=True)[0].isfinite().all()


@pytest.mark.parametrize("name", HARD)
def test_gradients_along_circuits_are_right_at_hard_states(name):
    state = rounded(oracle.exact_state(*HARD[name], seed=1))
    others = [state, state_with([1, 1], 4), state_with([1, 2], 5), state_with([2, 3], 6)]

    def measures(generator):
        now = moved(state, generator)
        values = [q.fidelity(now, other).log() for other in others]
        if name != "vacuum":  # There negativity has a kink, and the reduced state is pure.
            values += [q.log_negativity(now), q.entropy(q.reduced(now, [0]))]
        return torch.stack([*values, q.entropy(now)])

    generator = torch.zeros(4, 4, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(measures, generator, eps=1e-5, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("nus", [[1.7], [2, 2], [1.2, 1.2, 3]])
def test_first_and_second_derivatives_are_right_for_mixed_states(nus):
    a, b = state_with(nus, 1, squeezing=0.7), state_with(nus, 2)

    def measures(cov, mean):
        values = [q.fidelity((cov, mean), b), q.fidelity((cov, mean), a), q.entropy((cov, mean))]
        if len(nus) > 1:
            values.append(q.log_negativity((cov, mean), clip=False))
        return torch.stack(values)

    inputs = [part.clone().requires_grad_() for part in a]
    assert torch.autograd.gradcheck(measures, inputs)
    assert torch.autograd.gradgradcheck(measures, inputs, fast_mode=True)


def test_second_derivatives_are_right_along_partly_pure_states():
    a, b = state_with([1, 3], 1), state_with([2, 4], 2)
    generator = torch.zeros(4, 4, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda g: q.fidelity(moved(a, g), b), generator)


@pytest.mark.parametrize("bad", [0.5, -1, math.nan])
def test_what_is_no_state_measures_nan_and_spares_its_batch(bad):
    state = q.vacuum(2, (2,), dtype=F64)
    state.cov[0] *= bad
    warm = q.product(q.thermal(1.0), q.thermal(1.0))
    values = [q.entropy(state), q.log_negativity(state), q.fidelity(state, warm)]
    for value in (*values, q.fidelity(q.thermal(1.0), q.reduced(state, [0]))):
        assert value.isnan().tolist() == [True, False]


@pytest.mark.parametrize(
    "measure", [q.entropy, q.log_negativity, lambda s: q.fidelity(s, q.vacuum(2))]
)
def test_batches_and_vmap_equal_single_states(measure):
    series = random_series(2, 5)
    singles = torch.stack([measure(series.at(t)) for t in range(5)])
    close(measure(series), singles)
    close(torch.func.vmap(measure)(series), singles)
    assert measure(series.at(slice(0))).shape == (0,)


@given(spectra, seeds)
def test_measures_are_invariant_where_they_must_be(nus, seed):
    a, b = state_with(nus, seed), state_with(nus[::-1], seed + 1)
    gate = random_symplectic(len(nus), seed + 2)
    close(q.fidelity(q.apply_gate(a, gate), q.apply_gate(b, gate)), q.fidelity(b, a), 1e-7)
    close(q.entropy(q.apply_gate(a, gate)), q.entropy(a))
    local = q.apply_gate(a, random_symplectic(len(nus) - 1, seed), range(1, len(nus)))
    close(q.log_negativity(local), q.log_negativity(a))
    close(q.fidelity(q.product(a, b), q.product(b, b)), q.fidelity(a, b), 1e-7)
    assert q.fidelity(q.attenuate(a, 0.8), q.attenuate(b, 0.8)) >= q.fidelity(a, b)


@pytest.mark.parametrize(("dtype", "sure"), [(torch.float32, 2), (F64, 7)])
@pytest.mark.parametrize("r", [1, 2, 2.6, 3.3, 5, 7, 8.4, 12, 20])
def test_measure_is_right_or_says_that_the_digits_ran_out(r, dtype, sure):
    pair = q.apply_gate(q.vacuum(2, dtype=dtype), q.two_mode_squeezer(r, 0.3, dtype=dtype))
    warm = q.squeezed_thermal(1.0, r, 0.7, dtype=dtype)
    cases = [
        (lambda: q.log_negativity(pair), 2 * r),
        (lambda: q.log_negativity(pair.to(F64)), 2 * r),
        (lambda: q.entropy(warm), 2),
        (lambda: q.fidelity(pair, pair), 1),
        (lambda: q.fidelity(q.squeezed(r, 0.7, dtype=dtype), warm), 0.5),
    ]
    for measure, expected in cases:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", q.PrecisionWarning)
            value = measure().item()
        assert not said or r > sure
        assert value == pytest.approx(expected, abs=0.02 if said else 1e-3) or (
            said and math.isnan(value)
        )


@pytest.mark.parametrize(
    "widen", [lambda s: s, lambda s: s.to(F64), lambda s: q.displace(s, torch.zeros(2, dtype=F64))]
)
def test_mixed_dtypes_do_not_hide_the_rounding_of_float32(widen):
    pure, warm = widen(q.squeezed(2.5, 0.7)), q.squeezed_thermal(1.0, 2.5, 0.7, dtype=F64)
    close(q.fidelity(pure, warm), 0.5, 1e-4)
    idle = q.vacuum(dtype=F64)
    close(q.fidelity(q.product(pure, idle), q.product(warm, idle)), 0.5, 1e-4)


def test_faint_light_keeps_its_photons_in_float32():
    assert q.mean_photons(q.coherent(1e-4)).item() == pytest.approx(1e-8, rel=1e-5)

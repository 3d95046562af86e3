import math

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

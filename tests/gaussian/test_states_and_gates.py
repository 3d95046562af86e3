import math

import numpy as np
import pytest
import torch
from thewalrus import symplectic as walrus

import qornn_torch as q

import oracle
from support import F64, close, random_series, random_symplectic, state_with


@pytest.mark.parametrize(
    ("ours", "theirs", "parameters"),
    [
        (q.phase_shifter, walrus.rotation, (0.7,)),
        (q.squeezer, walrus.squeezing, (0.6, 2.1)),
        (q.beam_splitter, walrus.beam_splitter, (0.4, -1.3)),
        (q.two_mode_squeezer, walrus.two_mode_squeezing, (0.5, 0.9)),
    ],
)
def test_gates_are_those_of_thewalrus(ours, theirs, parameters):
    close(ours(*parameters, dtype=F64), theirs(*parameters))
    batched = [torch.full((3, 2), value, dtype=F64, requires_grad=True) for value in parameters]
    close(ours(*batched)[2, 1], theirs(*parameters))
    assert torch.autograd.gradcheck(ours, batched)


def test_states_are_those_of_thewalrus():
    gate = walrus.squeezing(0.6, 2.1)
    close(q.vacuum(2, dtype=F64), walrus.vacuum_state(2)[::-1])
    close(q.thermal(1.5, dtype=F64).cov, 4 * np.eye(2))
    close(q.squeezed(0.6, 2.1, dtype=F64).cov, gate @ gate.T)
    close(q.squeezed_thermal(1.5, 0.6, 2.1, dtype=F64).cov, 4 * gate @ gate.T)
    close(q.coherent(0.3 - 0.8j, dtype=F64), (np.eye(2), walrus.expand_vector(0.3 - 0.8j, 0, 1)))
    close(q.coherent(torch.tensor([0.5], dtype=F64)).mean, [[1, 0]])


def test_photon_numbers_have_their_closed_forms():
    state = q.product(
        q.coherent(1 + 2j, dtype=F64), q.squeezed(0.8, dtype=F64), q.thermal(3.0, dtype=F64)
    )
    close(q.mean_photons(state), [5, math.sinh(0.8) ** 2, 3])


def test_gate_on_some_modes_and_loss_match_thewalrus():
    state, gate = state_with([1, 2, 3], 1), random_symplectic(2, 2)
    full = walrus.expand(gate.numpy(), [2, 0], 3)
    cov, mean = state.cov.numpy(), state.mean.numpy()
    close(q.apply_gate(state, gate, [2, 0]), (full @ cov @ full.T, full @ mean))
    close(q.reduced(state, [2, 0]), oracle.part((cov, mean), [2, 0]))
    cov, mean = oracle.part((cov, mean), [1])
    close(q.attenuate(q.reduced(state, [1]), 0.7, 0.4), walrus.loss(mean, cov, 0.7, 0, 0.4)[::-1])
    close(q.displace(state, state.mean).mean, 2 * state.mean)


def test_conventions_match_thewalrus_and_undo_each_other():
    state = state_with([1, 2, 3], 1)
    theirs = q.to_convention(state, order="xpxp", hbar=1)
    cov, mean = (walrus.xxpp_to_xpxp(part.numpy()) for part in state)
    close(theirs, (cov / 2, mean / math.sqrt(2)))
    close(q.from_convention(theirs, order="xpxp", hbar=1), state)


def test_haar_unitaries_have_no_preferred_phase():
    unitaries = q.haar_unitary(3, (4000,), dtype=F64)
    close(q.interferometer(unitaries[0]), walrus.interferometer(unitaries[0].numpy()))
    assert unitaries.mean(0).abs().max() < 0.03
    close(unitaries.abs().square().mean(0), np.full((3, 3), 1 / 3), 0.015)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda cov: torch.eye(4) / 2, "vacuum of 1/2"),
        (lambda cov: torch.eye(4) / 4, "vacuum of 1/4"),
        (lambda cov: torch.tensor([0.2, 5, 0.2, 5]).diag(), "xpxp"),
        (lambda cov: cov.triu(), "not symmetric"),
        (lambda cov: -cov, "positive definite"),
        (lambda cov: cov * math.nan, "NaN"),
    ],
)
def test_first_unphysical_state_is_named_with_its_cause(spoil, cause):
    series = random_series(2, 9)
    q.check_physical(series.to(torch.float32))
    series.cov[4] = series.cov[7] = spoil(series.cov[4])
    with pytest.raises(q.UnphysicalStateError, match=f"index 4 .*{cause}"):
        q.check_physical(series)


def test_matrix_in_xpxp_order_is_recognized():
    with pytest.raises(q.NotSymplecticError, match="xpxp"):
        q.check_symplectic(torch.from_numpy(walrus.xxpp_to_xpxp(random_symplectic(3, 0).numpy())))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: q.mean_photons((torch.eye(3), torch.zeros(3))), r"\(3, 3\)"),
        (lambda: q.mean_photons((torch.eye(4), torch.zeros(2))), r"mean has shape \(2,\)"),
        (lambda: q.mean_photons(torch.eye(2)), "pair"),
        (lambda: q.fidelity(q.vacuum(1), q.vacuum(2)), "1 and 2 modes"),
        (lambda: q.fidelity(q.vacuum(1, (3,)), q.vacuum(1, (4,))), "broadcast"),
        (lambda: q.reduced(q.vacuum(2), [2]), "from 0 to 1"),
        (lambda: q.log_negativity(q.vacuum(2), [0, 1]), "split"),
        (lambda: q.thermal(-1.0), "photons"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(q.InputError, match=message):
        call()

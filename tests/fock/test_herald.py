import itertools
import math
import re
import tracemalloc

import mpmath as mp
import numpy as np
import pytest
import torch
from thewalrus import quantum
from torch.autograd import gradcheck, gradgradcheck

import qornn_torch as q
from qornn_torch import fock
from qornn_torch.optics import BeamSplitter, Loss, Squeezer

import oracle
from support import F64, close, state_with

pytestmark = pytest.mark.filterwarnings("ignore:A cutoff of")


def kitten(efficiencies=(1, 1), r=-1.0):
    state = q.product(q.vacuum(1, dtype=F64), q.squeezed(r, dtype=F64))
    state = q.apply_gate(state, q.beam_splitter(math.acos(0.97**0.5), dtype=F64))
    for mode, efficiency in enumerate(efficiencies):
        state = q.attenuate(state, efficiency, modes=[mode])
    return state


def pairs(r, dtype=F64):
    return q.apply_gate(q.vacuum(2, dtype=dtype), q.two_mode_squeezer(r, dtype=dtype))


def by_thewalrus(state, results, cutoff):
    """Before it is normalized. A click is the traced mode less the dark one."""
    if clicks := [mode for mode, result in results.items() if result == "click"]:
        others = [mode for mode in range(len(state[1]) // 2) if mode != clicks[0]]
        rest = {others.index(mode): results[mode] for mode in others if mode in results}
        anything = by_thewalrus(oracle.part(state, others), rest, cutoff)
        return anything - by_thewalrus(state, results | {clicks[0]: 0}, cutoff)
    cov, mean = (np.asarray(part) for part in state)
    whole = quantum.density_matrix(mean, cov, cutoff=cutoff)
    rho = whole[tuple(results.get(axis // 2, slice(None)) for axis in range(whole.ndim))]
    side = cutoff ** (rho.ndim // 2)
    return rho.transpose(*range(0, rho.ndim, 2), *range(1, rho.ndim, 2)).reshape(side, side)


def test_kitten_has_the_probability_of_the_measured_mode_at_any_cutoff():
    for efficiencies, probability, parity in [
        ((1, 1), 0.03572758, -1),
        ((0.6, 0.9), 0.02271309, -0.42307),
    ]:
        rho, found = fock.herald(kitten(efficiencies), {0: 1}, 70)
        close(found, probability, 1e-8)
        close(fock.parity(rho), parity, 1e-5)
        with pytest.warns(q.PrecisionWarning, match="cutoff of 5 loses") as caught:
            close(fock.herald(kitten(efficiencies), {0: 1}, 5), (rho[:5, :5], found), 1e-14)
        assert caught[0].filename == __file__


def test_twelve_photons_herald_a_grid_state():
    state = q.product(*(q.squeezed(r, dtype=F64) for r in (-1.38155106, -1.21699567, 0.7798817)))
    angles = [(1.04182349, 1.48353639), (0.87702211, 1.6962906), (0.90243916, -0.24251599)]
    for modes, pair in zip([(0, 1), (1, 2), (0, 1)], angles, strict=True):
        state = q.apply_gate(state, q.beam_splitter(*pair, dtype=F64), modes)
    state = q.apply_gate(state, q.squeezer(0.1958, dtype=F64), [2])
    rho, probability = fock.herald(state, {0: 5, 1: 7}, 9)
    close(probability, 0.00106378, 1e-8)
    close(rho.diagonal()[:5:2], [0.378243, 0.110936, 0.141954], 1e-6)
    lossy = q.attenuate(state, 0.95)
    rho, probability = fock.herald(lossy, {0: 5, 1: 7}, 9)
    close(probability, 0.00088193, 1e-8)
    close(rho, by_thewalrus(lossy, {0: 5, 1: 7}, 9) / probability.item(), 1e-10)


@pytest.mark.parametrize(
    "results",
    [{}, {1: 0}, {0: 2}, {2: 3, 0: 1}, {2: 0, 1: 2}, {1: "click"}, {0: 2, 2: "click"},
     {1: "click", 0: "click"}],
    ids=str,
)  # fmt: skip
def test_lossy_displaced_states_match_thewalrus(results):
    states = [state_with([1, 1.2, 1.5], seed) for seed in range(2)]
    batch = [torch.stack(parts)[:, None] for parts in zip(*states, strict=True)]
    rho, probability = fock.herald(batch, results, 4)
    for index, state in enumerate(states):
        close(rho[index, 0] * probability[index, 0], by_thewalrus(state, results, 4), 1e-12)
    if not results:
        close(fock.density_matrix(batch, 4), rho)
    elif "click" not in results.values():
        expected = q.photon_distribution(batch, 4, [*results])[..., *results.values()]
        close(probability, expected, 1e-12)
    elif 2 not in results.values():
        close(probability, q.click_distribution(batch, [*results])[..., *[1] * len(results)], 1e-12)


def test_one_step_of_a_loop_heralds_another():
    parts = [Squeezer(0, r=[0.5, -0.5]), BeamSplitter(0, 1), Loss(1, efficiency=0.8)]
    circuit, vacuum = q.Circuit(1, [1], parts, dtype=F64), q.vacuum(1, (60,), dtype=F64)
    joint = oracle.part(oracle.unrolled_setup(circuit.to_dict(), *vacuum), [58, 59])
    for state in (circuit.joint_output(vacuum, [58, 59]), circuit.steady_output([0, 1])):
        rho, probability = fock.herald(state, {0: 1}, 8)
        close(rho * probability, by_thewalrus(joint, {0: 1}, 8))


@pytest.mark.parametrize("rs", [(1e-3, 1e-3, 1e-3), (1e-3, 1e-3, 1.0), (0.5, 0.4, 0.6)])
def test_rare_clicks_keep_their_digits(rs):
    def heralded(rs):
        state = q.product(*(pairs(r) for r in rs.unbind(-1)))
        state = q.attenuate(q.reduced(state, [0, 2, 4, 1, 5]), 0.5, modes=[0, 1, 2])
        return fock.herald(state, dict.fromkeys(range(3), "click"), 3)

    rs = torch.tensor([rs, (0.3, 0.3, 0.3)], dtype=F64, requires_grad=True)
    ratios, numbers = rs.tanh().square(), torch.arange(3)
    clicks = ratios / (2 - ratios)
    shares = (1 - ratios)[..., None] * ratios[..., None] ** numbers * (1 - 0.5**numbers)
    shares = shares / clicks[..., None]
    rho, probability = heralded(rs)
    close(probability / clicks.prod(-1), [1, 1], 1e-8)
    expected = (shares[:, 0, :, None] * shares[:, 2, None]).flatten(1)
    close(rho, torch.diag_embed(expected), 1e-8)
    found, expected = probability.log() + rho[:, 5, 5].real, clicks.log().sum(-1) + expected[:, 5]
    close(*(torch.autograd.grad(each.sum(), rs) for each in (found, expected)), 1e-6)


def test_a_rare_click_beside_a_certain_one_is_not_taken_for_impossible():
    state = q.product(q.coherent(200.0, dtype=F64), pairs(0.002))
    rho, probability = fock.herald(state, {0: "click", 1: "click"}, 2)
    close(probability / math.tanh(0.002) ** 2, 1)
    close(rho[1, 1], 1 / math.cosh(0.002) ** 2)


@pytest.mark.parametrize("results", [{0: 1}, {0: "click"}, {0: 0}, {}], ids=str)
@pytest.mark.parametrize("start", [(0, 0, 0, 1), (0.3, 0.3, 0, 0), (0.4, -0.2, 0.5, 0.3)])
def test_slopes_hold_for_vacuum_and_for_equal_squeezers(results, start):
    def heralded(x):
        state = q.product(q.squeezed(x[0]), q.squeezed(x[1], 0.5))
        state = q.displace(
            q.apply_gate(state, q.beam_splitter(x[2], 0.3)), x[3] * torch.eye(4).to(x)[2]
        )
        rho, probability = fock.herald(q.attenuate(state, 0.8), results, 3)
        return rho[:3], probability + 0 * x[0]

    x = torch.tensor(start, dtype=F64, requires_grad=True)
    assert gradcheck(heralded, x, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(heralded, x, fast_mode=True)


def bright(rs, alphas, theta):
    rs, alphas = torch.as_tensor(rs, dtype=F64), torch.as_tensor(alphas, dtype=torch.complex128)
    state = q.displace(q.product(*map(q.squeezed, rs)), 2 * torch.cat([alphas.real, alphas.imag]))
    return q.apply_gate(state, q.beam_splitter(theta, dtype=F64))


@pytest.mark.parametrize(
    ("given", "count"),
    [(((1, 1), (1, 7), 0.05), 1), (((1.2, 0.7), (7, 5), 0.5), 12), (((1.8, 1.8), (3, 3), 0.3), 5)],
)
def test_bright_squeezed_light_matches_its_amplitudes_in_high_precision(given, count):
    expected = oracle.exact_pure_photons(*given, 90)[count].astype(float)
    rho, probability = fock.herald(bright(*given), {0: count}, 90)
    close(rho.diagonal(), expected / probability.item(), 1e-9)
    close(rho.abs().square(), rho.diagonal().outer(rho.diagonal()), 1e-9)  # It is pure.


def test_a_lossy_bright_state_and_its_slope_are_those_of_the_detectors():
    alphas = torch.tensor([[0.5], [8.0]], dtype=F64, requires_grad=True)
    state = q.attenuate(q.displace(q.squeezed(1.2, dtype=F64), alphas * torch.tensor([2, 0])), 0.7)
    found = fock.density_matrix(state, 90).diagonal(dim1=1, dim2=2).real
    expected = q.photon_distribution(state, 90)
    close(found, expected, 1e-11)
    slopes = [
        torch.autograd.grad(each[:, 50].sum(), alphas, None, True) for each in (found, expected)
    ]
    close(*slopes)


def test_digits_that_many_photons_cost_are_warned_of_and_then_refused():
    given = (1, -1), (0, 0), 0.4
    with pytest.warns(q.PrecisionWarning, match="only to about") as caught:
        rho, probability = fock.herald(bright(*given), {0: 50}, 110)
    assert caught[0].filename == __file__
    expected = oracle.exact_pure_photons(*given, 110)[50].astype(float) / probability.item()
    stated = float(re.findall(r"about (\S+)\.", str(caught[0].message))[0])
    assert stated / 100 < abs(rho.diagonal().numpy() - expected).sum() < stated
    with pytest.raises(q.LimitError, match="loses the state"):
        fock.herald(bright(*given), {0: 100}, 200)


@pytest.mark.parametrize("count", [20, 25])
def test_the_stated_error_bounds_the_state_and_is_not_blamed_on_the_cutoff(count):
    given = (0, 0.5), (0, 5), 0.5
    with pytest.warns(q.PrecisionWarning) as caught:
        rho, probability = fock.herald(bright(*given), {0: count}, 60)
    (message,) = (str(each.message) for each in caught)
    stated = float(re.findall(r"only to about (\S+)\.", message)[0])
    expected = oracle.exact_pure_photons(*given, 60)[count].astype(float) / probability.item()
    assert stated / 30 < abs(rho.diagonal().numpy() - expected).sum() < stated
    assert 1 - torch.linalg.eigvalsh(rho)[-1] < stated  # It is pure.
    require_state(rho)


def test_clicks_that_are_too_rare_to_afford_are_warned_of_and_then_refused(monkeypatch):
    monkeypatch.setattr("qornn_torch.fock.outcomes._MOST_RARE_WORK", 0)
    state = q.product(pairs(0.003), pairs(0.003))
    with pytest.warns(q.PrecisionWarning, match="only to about"):
        fock.herald(state, {0: "click", 2: "click"}, 2)
    with pytest.raises(q.LimitError, match="loses the state"):
        fock.herald(q.product(state, pairs(0.003)), dict.fromkeys([0, 2, 4], "click"), 2)


def test_single_precision_gives_the_same_state_or_says_that_it_cannot():
    rho, probability = fock.herald(kitten((0.6, 0.9)).to(torch.float32), {0: 2}, 40)
    assert (rho.dtype, probability.dtype) == (torch.complex64, torch.float32)
    close((rho, probability), fock.herald(kitten((0.6, 0.9)), {0: 2}, 40), 2e-5)
    with pytest.warns(q.PrecisionWarning, match="Use float64"):
        fock.herald(pairs(0.003, torch.float32), {0: 1}, 3)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_result_that_cannot_happen_is_refused(dtype):
    apart = q.product(q.squeezed(0.7, 0.3, dtype=dtype), q.vacuum(1, dtype=dtype))
    twins = q.product(pairs(0.6, dtype), q.vacuum(1, dtype=dtype))
    for state, results in [
        (apart, {0: 1}),
        (apart, {0: 7}),
        (apart, {1: 1}),
        (apart, {1: 30}),
        (q.displace(apart, [100, 0, 0, 0]), {0: 0}),
        (apart, {1: "click"}),
        (twins, {0: 2, 1: 1}),
        (twins, {0: "click", 1: 0}),
    ]:
        with pytest.raises(q.InputError, match="probability 0"):
            fock.herald(state, results, 4)


@pytest.mark.parametrize("result", [1, "click"])
def test_members_without_a_state_leave_the_others_unharmed(result):
    rs = torch.tensor([0.3, 0, math.nan], dtype=F64, requires_grad=True)
    with pytest.raises(q.InputError, match="probability 0 at index 1"):
        fock.herald(pairs(rs), {0: result}, 4)
    rho, probability = fock.herald(pairs(rs), {0: result}, 4, strict=False)
    close((rho[0], probability[0]), fock.herald(pairs(0.3), {0: result}, 4))
    assert rho[1:].isnan().all()
    assert probability[1] == 0
    assert probability[2].isnan()
    assert torch.autograd.grad(fock.parity(rho).sum(), rs)[0][:2].isfinite().all()
    assert fock.herald(pairs(rs[:0]), {0: result}, 4)[0].shape == (0, 4, 4)


@pytest.mark.parametrize(
    ("state", "results", "cutoff", "message"),
    [
        (fock.number(1, 2), {0: 1}, 3, "must be Gaussian"),
        ((np.eye(4) / 2, np.zeros(4)), {0: 0}, 3, "hbar"),
        (kitten(), [1], 3, "must be a dict"),
        (kitten(), {2: 1}, 3, "from 0 to 1"),
        (kitten(), {0: -1}, 3, "count of mode 0"),
        (kitten(), {0: True}, 3, "count of mode 0"),
        (kitten(), {0: "none"}, 3, "No click is 0"),
        (kitten(), {0: 1, 1: 1}, 3, "No mode is left"),
        (kitten(), {0: 1}, 0, "cutoff"),
        (kitten(), {}, 65, "limit of 4,096"),
        (q.vacuum(14), dict.fromkeys(range(13), "click"), 2, "limit of 12"),
        (q.vacuum(5), dict.fromkeys(range(4), 9), 2, "limit of 4,096"),
        (q.vacuum(13), dict.fromkeys(range(12), "click"), 200, "limit on work"),
        (q.vacuum(13), dict.fromkeys(range(12), 1), 2, "limit on work"),
        (q.vacuum(9), dict.fromkeys(range(6), "click") | {6: 40, 7: 40}, 2, "limit on work"),
        (q.vacuum(12), {}, 2, "limit on work"),
        (q.vacuum(2, (20000,)), {}, 64, "memory"),
    ],
)
def test_bad_input_is_refused_with_its_cause(state, results, cutoff, message):
    with pytest.raises(q.InputError, match=message):
        fock.herald(state, results, cutoff)


@pytest.mark.filterwarnings("ignore:With this many")
@pytest.mark.parametrize(
    ("clicks", "error"),
    [pytest.param(4, 1e-10, marks=pytest.mark.slow), (5, 1e-7), (8, 3e-3)],
)
def test_many_clicks_take_little_memory(clicks, error):
    parts = [Squeezer(0, r=0.3), BeamSplitter(0, 1), Loss(1, efficiency=0.9)]
    state = q.Circuit(1, [1], parts, dtype=F64).steady_output(range(clicks + 1)).detach()
    tracemalloc.start()  # It sees NumPy's arrays, and so the lattices.
    try:
        probability = fock.herald(state, dict.fromkeys(range(clicks), "click"), 10)[1]
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    expected = mp.mpf(1)
    with mp.workdps(40):
        for size in range(1, clicks + 1):
            for dark in itertools.combinations(range(clicks), size):
                rows = [*dark, *(mode + clicks + 1 for mode in dark)]
                block = mp.matrix(state.cov[rows][:, rows].tolist()) + mp.eye(2 * size)
                expected += (-1) ** size / mp.sqrt(mp.det(block / 2))
    close(probability / float(expected), 1, error)


def require_state(rho):
    assert np.linalg.eigvalsh(rho.numpy(force=True).astype(complex)).min() > -2e-6
    assert fock.fidelity(rho, rho).max() < 1 + 1e-5


def test_single_precision_heralds_states():
    r, tap = torch.cartesian_prod(torch.linspace(0.2, 0.5, 7), torch.linspace(0.01, 0.1, 10)).T
    light = q.product(q.squeezed(r), q.vacuum(1, (70,)))
    rho, _ = fock.herald(q.apply_gate(light, q.beam_splitter(tap.sqrt().asin())), {1: 1}, 30)
    require_state(rho)
    close(fock.parity(rho), [-1] * 70, 1e-3)
    require_state(fock.density_matrix(q.squeezed(2.0, torch.linspace(0, 3, 20)), 60))


@pytest.mark.filterwarnings("ignore:This result is so rare")
@pytest.mark.parametrize(("dtype", "least"), [(torch.float32, 4e-3), (F64, 3e-7)])
def test_the_rarest_heralds_are_states(dtype, least):
    rho, _ = fock.herald(pairs(least * torch.linspace(1, 9, 40, dtype=dtype), dtype), {0: 1}, 4)
    require_state(rho)
    close(rho[:, 1, 1], [1] * 40, 0.05)

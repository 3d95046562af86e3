"""The tables of docs/conventions.md. Gates and measures meet thewalrus in tests/gaussian too."""

import math

import numpy as np
import pytest
from thewalrus import quantum, symplectic

import qornn_torch as q
from qornn_torch.hardware import import_strawberryfields
from qornn_torch.optics import Displacement, Shear

from support import F64, close, state_with

T, PHI = 0.4, 0.9
TURN, COS, SIN, COSH, SINH = np.exp(1j * PHI), np.cos(T), np.sin(T), np.cosh(T), np.sinh(T)


def in_strawberry_fields(state, *gates):
    sf = import_strawberryfields()
    with (program := sf.Program(state.modes)).context as modes:
        sf.ops.Gaussian(state.cov.numpy(), state.mean.numpy(), decomp=False) | modes
        for name, *arguments in gates:
            getattr(sf.ops, name)(*arguments) | modes
    return sf.Engine("gaussian").run(program).state


def same_in_strawberry_fields(before, after, *gates):
    theirs = in_strawberry_fields(before, *gates)
    close(after, (theirs.cov(), theirs.means()))


def amplitudes(state):
    x, p = np.split(state.mean.numpy(), 2)
    return (x + 1j * p) / 2


@pytest.mark.parametrize(
    ("ours", "theirs", "walrus", "formula"),
    [
        (q.phase_shifter, "Rgate", symplectic.rotation, lambda a: [TURN * a]),
        (q.squeezer, "Sgate", symplectic.squeezing, lambda a: [a * COSH - a.conj() * TURN * SINH]),
        (
            q.beam_splitter,
            "BSgate",
            symplectic.beam_splitter,
            lambda a, b: [a * COS - b / TURN * SIN, b * COS + a * TURN * SIN],
        ),
        (
            q.two_mode_squeezer,
            "S2gate",
            symplectic.two_mode_squeezing,
            lambda a, b: [a * COSH + b.conj() * TURN * SINH, b * COSH + a.conj() * TURN * SINH],
        ),
    ],
)
def test_gates_follow_their_formulas_and_both_libraries(ours, theirs, walrus, formula):
    arguments = (PHI,) if ours is q.phase_shifter else (T, PHI)
    gate = ours(*arguments, dtype=F64)
    before = state_with([1.3] * (len(gate) // 2), seed=1)
    after = q.apply_gate(before, gate)
    close(amplitudes(after), formula(*amplitudes(before)))
    close(gate, walrus(*arguments))
    same_in_strawberry_fields(before, after, (theirs, *arguments))


def test_squeezers_quiet_the_stated_quadratures():
    axis = {"x": [math.cos(PHI / 2)], "p": [math.sin(PHI / 2)]}
    close(q.quadrature_variance(q.squeezed(T, PHI, dtype=F64), **axis), math.exp(-2 * T))
    pair = q.apply_gate(q.vacuum(2, dtype=F64), q.two_mode_squeezer(T, dtype=F64))
    close(q.quadrature_variance(pair, x=[1, -1]), 2 * math.exp(-2 * T))


def test_shear_displacement_and_loss_are_those_of_strawberry_fields():
    state = state_with([1.3], seed=2)

    def after(part):
        return q.Circuit(1, [], [part], dtype=F64).step(state)[0]

    same_in_strawberry_fields(state, after(Shear(0, s=T)), ("Pgate", T))
    moved = after(Displacement(0, x=0.6, p=0.8))
    close(moved, q.displace(state, [0.6, 0.8]))
    same_in_strawberry_fields(state, moved, ("Xgate", 0.6), ("Zgate", 0.8))
    same_in_strawberry_fields(state, moved, ("Dgate", 0.5, math.atan2(0.8, 0.6)))
    close(moved.mean - state.mean, symplectic.expand_vector(0.3 + 0.4j, 0, 1))
    same_in_strawberry_fields(state, q.attenuate(state, 0.7), ("LossChannel", 0.7))
    hot = q.attenuate(state, 0.7, 0.4)
    same_in_strawberry_fields(state, hot, ("ThermalLossChannel", 0.7, 0.4))
    close(hot.cov, 0.7 * state.cov.numpy() + 0.3 * 1.8 * np.eye(2))
    close(hot, symplectic.loss(state.mean.numpy(), state.cov.numpy(), 0.7, 0, 0.4)[::-1])


def test_states_and_measures_have_the_stated_units():
    a, b = state_with([1.3], seed=3), state_with([1.7], seed=4)
    same_in_strawberry_fields(a, q.vacuum(1, dtype=F64), ("Vacuum",))
    same_in_strawberry_fields(a, q.coherent(T * TURN, dtype=F64), ("Coherent", T, PHI))
    theirs = in_strawberry_fields(a)
    close(q.fidelity(a, b), theirs.fidelity((b.mean.numpy(), b.cov.numpy()), 0))
    close(q.fidelity(q.vacuum(1, dtype=F64), q.coherent(T, dtype=F64)), math.exp(-(T**2)), 1e-7)
    measured = q.Circuit(1, dtype=F64).homodyne((a.cov[None], a.mean[None]), PHI, shots=None)
    close(measured[0, 0], theirs.quad_expectation(0, PHI)[0])

    close(q.entropy(q.thermal(1.0, dtype=F64)), 2)
    close(quantum.vonneumann_entropy(3 * np.eye(2)), 2 * math.log(2))
    pair = q.apply_gate(q.vacuum(2, dtype=F64), q.two_mode_squeezer(T, dtype=F64))
    close([q.log_negativity(pair), quantum.log_negativity(pair.cov.numpy(), [0])], [2 * T] * 2)

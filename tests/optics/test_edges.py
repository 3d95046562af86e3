"""Long periods, the ends of ranges, and shapes that could mean two things."""

import math
import warnings

import pytest
import torch

import qornn_torch as q
from qornn_torch.dynamics import periodic
from qornn_torch.optics import (
    BeamSplitter,
    Control,
    Fixed,
    Loss,
    Matrix,
    PhaseShifter,
    Squeezer,
    Trained,
)
from qornn_torch.optics.parts import PARTS

from support import F64, close, random_series

F32 = torch.float32


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    ("loops", "parts", "radius"),
    [
        ([1], [BeamSplitter(0, 1, theta=[1.0] * 1500)], math.cos(1)),
        ([3], [BeamSplitter(0, 1, theta=[1.5] * 1501)], math.cos(1.5) ** (1 / 3)),
        ([1], [Squeezer(1, r=[1.0] * 1500)], math.e),
        ([1], [Squeezer(1, r=[1.0] * 800 + [-1.0] * 800), Loss(1, efficiency=0.25)], 0.5),
        ([1], [Loss(1, efficiency=[0.5, 0])], 0),
    ],
)
def test_spectral_radius_of_a_long_period(loops, parts, radius, dtype):
    found = q.Circuit(1, loops, parts, dtype=dtype).spectral_radius()
    assert found.dtype == dtype
    close(found, radius, 1e-6 if dtype == F32 else 1e-11)


def test_spectral_radius_of_a_long_period_has_a_gradient():
    theta = Trained(start=[1.0] * 1500)
    circuit = q.Circuit(1, [1], [BeamSplitter(0, 1, theta=theta)], dtype=F64)
    (slope,) = torch.autograd.grad(circuit.spectral_radius(), [*circuit.parameters()])
    close(slope.sum(), -math.sin(1))


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("efficiency", [0.0, 0.5, 1.0])
def test_variance_of_a_thermal_state_has_slope_2_by_the_efficiency(efficiency, dtype):
    circuit = q.Circuit(1, [], [Loss(0, efficiency=Control(0))], dtype=dtype)
    state = q.thermal(torch.ones(1, dtype=dtype))
    for variance in (
        lambda x: circuit(state, controls=x.view(1, 1))[0].cov[0, 0, 0],
        lambda x: 2 * q.mean_photons(q.attenuate(state, x))[0, 0] + 1,
    ):
        x = torch.tensor(efficiency, dtype=dtype, requires_grad=True)
        close(torch.autograd.grad(variance(x), x)[0], 2, 1e-5)
        close(torch.func.jacfwd(variance)(x.detach()), 2, 1e-5)
        close(variance(x), 1 + 2 * efficiency, 1e-6)


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, part in PARTS.items() for name in part.quantities]
)
def test_every_setting_has_its_gradient_at_both_ends(kind, name):
    part, series = PARTS[kind], random_series(2, 1)
    quantity, others = part.quantities[name], dict.fromkeys(part.quantities, 0.3)
    parts = [Squeezer(0, r=0.2), part(*range(part.width), **others | {name: Control(0)})]
    circuit = q.Circuit(2, [], parts, dtype=F64)

    def photons(x):  # A mean amplitude has an infinite slope where all light is lost.
        return q.mean_photons(circuit(series, controls=x.view(1, 1))[0]).square().sum()

    for end, inward in ((max(quantity.low, 0), 1e-7), (min(quantity.high, math.pi / 2), -1e-7)):
        x = torch.tensor(end, dtype=F64, requires_grad=True)
        difference = (photons(x.detach() + inward) - photons(x.detach())) / inward
        close(torch.autograd.grad(photons(x), x)[0], difference, 1e-4)


def test_homodyne_takes_an_angle_for_each_step():
    layer, angles = q.QORNN(1, 1, dtype=F64), torch.tensor([0, 0.5, 1, 2], dtype=F64)
    series = random_series(1, 4)
    assert layer.homodyne(series, angles.tolist()).shape == (4, 1)
    x, p = layer(series)[0].mean.T
    close(layer.homodyne(series, angles, None)[:, 0], x * angles.cos() + p * angles.sin())
    wide, series = q.QORNN(2, 1, dtype=F64), random_series(2, 2)
    for call in (
        lambda: wide.homodyne(series, [0, 1]),
        lambda: wide.homodyne(series, [0, 1, 2]),
        lambda: layer.homodyne(random_series(1, 3, 4), torch.zeros(3, 4)),
        lambda: layer.noise_spectrum([0, 0.1], [0, 1]),
    ):
        with pytest.raises(q.ShapeError, match="angle has shape"):
            call()
    by_wire = q.HomodyneReadout([0, math.pi / 2], None)(wide, series)
    close(by_wire, wide(series)[0].mean[:, [0, 3]])


def test_setting_with_a_gradient_is_refused():
    value = torch.nn.Parameter(torch.tensor(0.3))
    for part in (
        Squeezer(0, r=value),
        Squeezer(0, r=[2 * value, 0.1]),
        Squeezer(0, r=Fixed(value, 0.1)),
        Matrix(0, matrix=q.squeezer(value)),
        {"part": "squeezer", "wires": [0], "r": value},
    ):
        with pytest.raises(q.InputError, match=r"Part 1 .*would not train"):
            q.Circuit.from_dict({"io_modes": 1, "parts": [part]})


def test_one_trained_in_two_parts_is_two_values_and_warns():
    shared = Trained(0, 1)
    with pytest.warns(q.InputWarning, match="Part 1 .* and Part 2 .*value of its own"):
        circuit = q.Circuit(2, [], [Squeezer(0, r=shared), Squeezer(1, r=shared)])
    assert len([*circuit.parameters()]) == 2
    with warnings.catch_warnings(action="error"):
        q.Circuit(2, [], [Squeezer(wire, r=Trained(0, 1)) for wire in (0, 1)])


def test_hertz_and_degrees_are_not_taken_in_silence():
    with pytest.warns(q.InputWarning, match="cycles per step"):
        q.QORNN(1, 1, loop_efficiency=0.5).noise_spectrum([1e6, 5e6])
    with pytest.warns(q.InputWarning, match="radians"):
        q.Circuit(1, [], [PhaseShifter(0, phi=90)])


ENDS = [
    *(Loss(0, efficiency=Trained(0, 1, start=end)) for end in (0, 1)),
    Loss(0, efficiency=0.2, thermal_photons=Trained(start=0)),
    Squeezer(0, r=Trained(0, 1, start=1)),
    *(BeamSplitter(0, 1, theta=Trained(0, math.pi / 2, start=end)) for end in (0, math.pi / 2)),
]


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    ("part", "optimizer"),
    [*((part, torch.optim.Adam) for part in ENDS), *((part, torch.optim.SGD) for part in ENDS[:4])],
)
def test_trained_setting_leaves_the_end_at_which_it_starts(part, optimizer, dtype):
    circuit, state = q.Circuit(1, [1], [part], dtype=dtype), q.thermal(torch.ones(1, dtype=dtype))
    name, setting = list(part.options.items())[-1]
    close(circuit.to_dict()["parts"][0][name]["start"], setting.start)
    optimizer = optimizer(circuit.parameters(), lr=0.05)
    for _ in range(100):
        optimizer.zero_grad()
        (cost := (circuit(state)[0].cov[0, 0, 0] - 2) ** 2).backward()
        optimizer.step()
    assert cost < 0.01


def test_trained_setting_stays_at_an_end_that_is_best():
    circuit = q.Circuit(1, [], [Squeezer(0, r=Trained(0, 1, start=1))], dtype=F64)
    circuit.steady_output().cov[0, 0].backward()
    assert abs(next(circuit.parameters()).grad) < 1e-5


def test_float32_says_that_it_cannot_hold_strong_squeezing():
    def ring(r, phi, dtype):
        parts = [BeamSplitter(0, 1), Squeezer(1, r=r, phi=phi), PhaseShifter(1, phi=math.pi / 2)]
        return q.Circuit(1, [1], parts, dtype=dtype)

    with pytest.warns(q.PrecisionWarning, match="float64"):
        ring(9, 1, F32)(q.vacuum(1, (3,)))
    with pytest.warns(q.PrecisionWarning):
        q.QORNN.from_matrix(q.two_mode_squeezer(9, dtype=F64), 1, dtype=F32).step(q.vacuum())
    with pytest.warns(q.PrecisionWarning), pytest.raises(q.NoSteadyStateError, match="rounding"):
        [ring(9, phi / 10, F32).steady_output() for phi in range(60)]  # Each truly fades.
    with pytest.warns(q.PrecisionWarning, match="noise_spectrum"):
        q.Circuit(1, [], [Squeezer(0, r=3, phi=1)]).noise_spectrum([0.1], 0.5)
    with warnings.catch_warnings(action="error"):
        close(ring(9, 1, F64).spectral_radius(), math.sqrt(0.5), 1e-6)
    with pytest.raises(q.NoSteadyStateError, match=r"too slowly.*float64"):
        q.Circuit(1, [1], [BeamSplitter(0, 1, theta=0.005)]).steady_output()


@pytest.mark.parametrize(("loops", "period"), [([1], 1), ([3], 1), ([2], 3)])
def test_forward_derivatives_of_the_steady_state_equal_the_reverse_ones(loops, period):
    class Steady(q.Circuit):
        def forward(self):
            return self.steady_output([0, 2]).cov

    parts = [BeamSplitter(0, 1, theta=Trained(0.5, 1, period=period)), Squeezer(1, r=Trained())]
    circuit = Steady(1, loops, [*parts, Loss(1, efficiency=Trained(0.5, 0.9))], dtype=F64)
    weights = {name: p.detach() for name, p in circuit.named_parameters()}

    def steady(weights):
        return torch.func.functional_call(circuit, weights, ())

    forward, reverse = (f(steady)(weights) for f in (torch.func.jacfwd, torch.func.jacrev))
    assert all(slope.abs().max() > 1e-3 for slope in reverse.values())
    close(tuple(forward.values()), tuple(reverse.values()))


def test_system_of_a_cascade_takes_controls():
    first, second = [PhaseShifter(1, phi=Control(0)), BeamSplitter(0, 1)], [BeamSplitter(0, 2)]
    whole = q.Circuit(1, [2, 1], [*first, *second], dtype=F64)
    both = q.Cascade(q.Circuit(1, [2], first), q.Circuit(1, [1], [BeamSplitter(0, 1)])).double()
    controls = torch.randn(3, 5, 1, dtype=F64)
    close(both.system(controls)[:4], whole.system(controls)[:4])
    with pytest.raises(q.InputError, match="needs controls"):
        both.system()


def test_member_that_settles_too_slowly_is_nan_beside_the_others(monkeypatch):
    monkeypatch.setattr(periodic, "_MOST_SOLVED_MODES", 2)
    monkeypatch.setattr(periodic, "_LONGEST_WAIT", 400)
    parts = [
        Squeezer(0, r=0.3),
        BeamSplitter(0, 1, theta=Trained(start=1.2)),
        BeamSplitter(0, 2, theta=1.3),
    ]
    single, pair = (q.Circuit(1, [2, 3], parts, ensemble=n, dtype=F64) for n in (None, 2))
    next(pair.parameters()).data[1] = 0.01
    for call in (
        lambda c: c.steady_output(strict=False).cov,
        lambda c: c.noise_spectrum([0.1], strict=False),
    ):
        close(call(pair)[0], call(single))
        assert call(pair)[1].isnan().all()
    with pytest.raises(q.LimitError, match="does not fade"):
        pair.steady_output()


def test_squeezing_that_the_circuit_turns_and_turns_back_keeps_its_digits():
    turned = [Squeezer(0, r=4), PhaseShifter(0, phi=0.7), BeamSplitter(0, 1, theta=0.6)]
    circuit = q.Circuit(1, [1], [*turned, PhaseShifter(0, phi=-0.7)])
    close(circuit.noise_spectrum([0.0]) * math.exp(8), 1, 1e-3)


def test_gradient_of_samples_without_loss_warns():
    circuit = q.Circuit(1, [], [Loss(0, efficiency=Control(0))])
    with pytest.warns(q.InputWarning, match="infinite slope"):
        circuit.homodyne(q.vacuum(1, (1,)), controls=torch.ones(1, 1, requires_grad=True))

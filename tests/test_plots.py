import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm, poisson

import qornn_torch as q
from qornn_torch import fock, plots
from qornn_torch.optics import BeamSplitter, Delay, Loss, Squeezer

from support import F64, close


def test_noise_spectrum_resolves_a_comb_that_is_squeezed_at_45_degrees():
    length, theta, r = 301, 0.1, 0.004
    parts = [BeamSplitter(0, 1, theta=theta), Squeezer(1, r=r, phi=math.pi / 2)]
    ax = plots.noise_spectrum(q.Circuit(1, [length], parts, dtype=F64), Figure().subplots())
    frequencies, decibels = ax.collections[0].get_paths()[0].vertices.T
    g = math.exp(-r)
    dip = 10 * math.log10(1 + math.sin(theta) ** 2 * (g**2 - 1) / (1 - math.cos(theta) * g) ** 2)
    teeth = np.round(frequencies * length)
    close([decibels[teeth == tooth].min() for tooth in range(151)], [dip] * 151, 1e-3)
    assert min(line.get_ydata().min() for line in ax.lines[:2]) >= -1e-9


def test_photon_plots_show_the_distribution_and_the_counts():
    light = q.product(q.thermal(1.0, dtype=F64), q.vacuum(1, dtype=F64))
    ax = plots.photon_distribution(light, Figure().subplots(), counts=np.array([0, 0, 1, 3]))
    close([bar.get_height() for bar in ax.patches[:3]], [1 / 2, 1 / 4, 1 / 8])
    close(ax.lines[0].get_xydata(), [[0, 0.5], [1, 0.25], [3, 0.25]])
    image = plots.joint_distribution(light, Figure().subplots(), cutoff=3).images[0].get_array()
    close(image[0], [1 / 2, 1 / 4, 1 / 8])


def test_transmission_shows_power_and_phase_against_its_unit():
    parts = [Delay(0, steps=1), Loss(0, efficiency="-3 dB")]
    line = q.Circuit(1, [], parts, time_step="1 ns", dtype=F64)
    ax = plots.transmission(line, Figure().subplots(), band=(0, 250), unit="MHz")
    close(ax.lines[0].get_xydata()[-1], [250, -3])
    close(ax.figure.axes[1].lines[0].get_xydata()[-1], [250, -90])


def drawn_wigner(state):
    """The image, the places of its columns or rows, and its values."""
    ax = plots.wigner(state, Figure().subplots())
    if isinstance(state, q.GaussianState):  # Released programs find a mesh there.
        (mesh,) = ax.collections
        edges = np.asarray(mesh.get_coordinates()[0, :, 0])
        return mesh, (edges[1:] + edges[:-1]) / 2, np.asarray(mesh.get_array())
    (image,) = ax.images
    edges = np.linspace(*image.get_extent()[:2], len(image.get_array()) + 1)
    assert image.origin == "lower"
    return image, (edges[1:] + edges[:-1]) / 2, np.asarray(image.get_array())


def test_a_density_matrix_is_drawn_with_its_negative_part_in_red():
    image, _, values = drawn_wigner(fock.number(1, 5))
    close(values[200, 200], -1 / math.tau)
    (red, _, blue, _), (other_red, _, other_blue, _) = image.to_rgba(np.array([-0.01, 0.01]))
    assert red > blue
    assert other_red < other_blue
    _, axis, values = drawn_wigner(fock.density_matrix(q.coherent(2j, dtype=F64), 30))
    close(axis[[*np.unravel_index(values.argmax(), values.shape)]], [4, 0], 0.05)


def test_every_fringe_of_a_large_cat_is_drawn():
    _, axis, values = drawn_wigner(fock.cat(11j, 200, -1, dtype=F64))
    x = np.linspace(-2, 2, 999)
    between = np.interp(x, axis, values[len(axis) // 2])
    close(math.tau * between, -np.exp(-(x**2) / 2) * np.cos(22 * x), 0.1)


def test_a_narrow_gaussian_state_is_drawn_whole_or_warned_of(monkeypatch):
    state = q.displace(q.squeezed(2.5, 0.6, dtype=F64), [3.0, -1.0])
    _, axis, values = drawn_wigner(state)
    shares = values * (axis[1] - axis[0]) ** 2
    x, p = axis - 3, axis[:, None] + 1
    close((shares * x * p).sum() / state.cov[0, 1], 1, 0.01)
    variance = state.cov[1, 1].item()
    close(shares.sum(1)[1:] / np.diff(axis), norm.pdf(axis[1:], -1, variance**0.5), 1e-6)
    monkeypatch.setattr("qornn_torch.plots.states._MOST_POINTS", 500)
    with pytest.warns(q.PrecisionWarning, match="too narrow") as caught:
        drawn_wigner(state)
    assert caught[0].filename == __file__


def test_the_photons_of_a_density_matrix_are_its_diagonal():
    ax = plots.photon_distribution(np.diag([0.5, 0, 0.5]), Figure().subplots(), counts=[0, 4])
    close([bar.get_height() for bar in ax.patches], [0.5, 0, 0.5])
    close(ax.lines[0].get_xydata(), [[0, 0.5], [4, 0.5]])
    with pytest.raises(q.ShapeError, match="one state"):
        plots.wigner(fock.number([0, 1], 2))
    with pytest.raises(q.InputError, match="no mode 1"):
        plots.photon_distribution(fock.number(1, 2), modes=1)


def test_photon_plots_note_what_lies_past_their_cutoff():
    def notes(plot, state, **options):
        return [text.get_text() for text in plot(state, Figure().subplots(), **options).texts]

    laser, note = (
        q.coherent(6.0, dtype=F64),
        f"past the cutoff:\n{poisson.sf(29, 36):.1%} of the model",
    )
    for state in (laser, fock.density_matrix(laser, 100)):
        assert notes(plots.photon_distribution, state, cutoff=30) == [note]
    assert not notes(plots.photon_distribution, laser)
    assert notes(plots.joint_distribution, q.product(laser, q.vacuum(1, dtype=F64)), cutoff=30) == [
        note
    ]
    found = notes(plots.photon_distribution, fock.number(1, 3), cutoff=3, counts=[1, 1, 1, 3])
    assert found == ["past the cutoff:\n25.0% of the counts"]

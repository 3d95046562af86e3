import math

import numpy as np
from matplotlib.figure import Figure

import qornn_torch as q
from qornn_torch import plots
from qornn_torch.optics import BeamSplitter, Squeezer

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

"""Learning a device from what its instruments recorded."""

from qornn_torch.lab.counts import Counts
from qornn_torch.lab.fitting import fit
from qornn_torch.lab.homodyne import Homodyne
from qornn_torch.lab.result import Fit
from qornn_torch.lab.spectra import NoiseSpectrum, Transmission

__all__ = ["Counts", "Fit", "Homodyne", "NoiseSpectrum", "Transmission", "fit"]

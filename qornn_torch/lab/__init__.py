"""Learning a device from what its instruments recorded."""

from qornn_torch.lab import old_pickles
from qornn_torch.lab.fitting import fit
from qornn_torch.lab.records.counts import Counts
from qornn_torch.lab.records.homodyne import Homodyne
from qornn_torch.lab.records.spectra import NoiseSpectrum
from qornn_torch.lab.records.transmission import Transmission
from qornn_torch.lab.result.fit import Fit

__all__ = ["Counts", "Fit", "Homodyne", "NoiseSpectrum", "Transmission", "fit"]

old_pickles.keep_opening()

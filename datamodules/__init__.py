"""Series of Gaussian states for Lightning."""

from qornn_torch.datamodules.squeezed_thermal import SqueezedThermalData
from qornn_torch.datamodules.state_file import StateFileData

__all__ = ["SqueezedThermalData", "StateFileData"]

"""Encoder, circuit and readout as one module over plain tensors."""

from torch import Tensor, nn

from qornn_torch.errors import ShapeError
from qornn_torch.nn.encoders import Encoder
from qornn_torch.nn.readouts import Readout
from qornn_torch.nn.recurrent import Recurrent


class QORNNBlock(nn.Module):
    """``(batch, time, in_features)`` to ``(batch, time, out_features)``, for ``nn.Sequential``.

    Every call starts from a vacuum memory. An ensemble puts its axis first.
    """

    def __init__(self, encoder: Encoder, circuit: Recurrent, readout: Readout) -> None:
        super().__init__()
        if encoder.modes != circuit.io_modes:
            raise ShapeError(
                f"The encoder prepares {encoder.modes} modes, "
                f"but the circuit has io_modes={circuit.io_modes}."
            )
        self.encoder, self.circuit, self.readout = encoder, circuit, readout
        self.in_features = encoder.features
        self.out_features = readout.features(circuit.io_modes)

    def reset_parameters(self) -> None:
        self.encoder.reset_parameters()
        self.circuit.reset_parameters()

    def forward(self, features: Tensor) -> Tensor:
        return self.readout.measure(self.circuit, self.encoder(features))

"""Encoder, circuit and readout as one module over plain tensors."""

from typing import Any

import torch
from torch import nn
from torch.nn.utils.rnn import PackedSequence

from qornn_torch.errors import InputError, ShapeError
from qornn_torch.nn import padding
from qornn_torch.nn.encoders import Encoder
from qornn_torch.nn.readouts import Readout
from qornn_torch.nn.recurrent import Recurrent
from qornn_torch.tensors import TensorLike, following

_FIRST_CONTROL_SIZE = 0.3


class QORNNBlock(nn.Module):
    """``(batch, time, in_features)`` to ``(batch, time, out_features)``, for ``nn.Sequential``.

    Every call starts from a vacuum memory. An ensemble puts its axis first. If the circuit has
    controls, ``controller`` makes them from the features; by default it is a trained linear map.

    Args:
        encoder: Prepares a state from each step's features, with the circuit's ``io_modes``.
        circuit: A ``QORNN``, a ``Circuit`` or a ``Cascade``.
        readout: Turns each step's output into ``out_features`` numbers.
        controller: A module from the features to the circuit's controls.
    """

    def __init__(
        self,
        encoder: Encoder,
        circuit: Recurrent,
        readout: Readout,
        controller: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if encoder.modes != circuit.io_modes:
            raise ShapeError(
                f"The encoder prepares {encoder.modes} modes, "
                f"but the circuit has io_modes={circuit.io_modes}."
            )
        if controller is not None and not circuit.control_columns:
            raise InputError("A controller was given, but the circuit has no controls.")
        self.encoder, self.circuit, self.readout = encoder, circuit, readout
        self.in_features = encoder.features
        self.out_features = readout.features(circuit.io_modes)
        if controller is None and circuit.control_columns:
            like = circuit.like()
            controller = _Controller(
                encoder.features, circuit.control_columns, False, like.device, like.dtype
            )
        self.controller = controller

    def reset_parameters(self) -> None:
        for part in (self.encoder, self.circuit, getattr(self, "controller", None)):
            if part is not None and hasattr(part, "reset_parameters"):
                part.reset_parameters()

    def forward(
        self, features: TensorLike | PackedSequence, lengths: TensorLike | None = None
    ) -> Any:
        """A ``PackedSequence`` gives one. With ``lengths``, the padding gives zeros."""
        if isinstance(features, PackedSequence):
            padded, ends = padding.unpacked(features, lengths, self.circuit.ensemble)
            return padding.packed_as(features, self.forward(padded), ends)
        like = self.circuit.like()
        features = following(features, like)
        if lengths is not None:
            ends = padding.checked_lengths(lengths, features.shape[:-2], features.shape[-2])
            inside = padding.within(ends, features.shape[-2], features.device).unsqueeze(-1)
            return torch.where(inside, self.forward(torch.where(inside, features, 0)), 0)
        controller = getattr(
            self, "controller", None
        )  # A block that was pickled whole may lack it.
        options = {} if controller is None else {"controls": controller(features)}
        return self.readout.measure(self.circuit, self.encoder(features), **options)


class _Controller(nn.Linear):
    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=_FIRST_CONTROL_SIZE / self.in_features**0.5)

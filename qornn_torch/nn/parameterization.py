"""What all ways from weights to a circuit share."""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from qornn_torch.compiled.contract import is_stock
from qornn_torch.compiled.functions import Call, run


class Parameterization(nn.Module, ABC):
    """Gives a symplectic matrix, whatever its weights are."""

    @abstractmethod
    def matrix_call(self) -> Call:
        """The call that gives the matrix."""

    @abstractmethod
    def reset_parameters(self) -> None:
        """Draw a new circuit."""

    @abstractmethod
    def assign(self, matrix: Tensor) -> None:
        """Become ``matrix``, or say why it can't."""

    def forward(self) -> Tensor:
        return run(self.matrix_call())

    @torch.no_grad()
    def in_float64(self) -> Tensor:
        """The matrix, symplectic to float64 precision whatever the module's dtype."""
        is_exact = next(self.parameters()).dtype == torch.float64
        return (self if is_exact else copy.deepcopy(self).double())()

    def as_argument(self) -> Call | Tensor:
        """The matrix for a compiled function: as a call, unless a user's code must see it."""
        return self() if torch.compiler.is_compiling() or not is_stock(self) else self.matrix_call()

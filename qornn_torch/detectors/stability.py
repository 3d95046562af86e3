"""Finding the states for which the recurrence of ``lattice`` is unstable, and mending those.

For bright, amplitude-squeezed light its rounding errors grow faster than the probabilities. No
bound on that growth is tight, so it is measured, by a second run that rounds differently.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from qornn_torch.detectors.lattice import Generator, Shell
from qornn_torch.detectors.long_digits import in_long_digits
from qornn_torch.errors import LimitError, PrecisionWarning
from qornn_torch.tensors import is_readable

RELATIVE, ABSOLUTE = 1e-9, 1e-12
NUDGE = 1 + 2.0**-51

# Over n photons, a drive g lets errors grow by up to about exp(|g| sqrt(n)).
_HARMLESS_GROWTH = 8.0
_UNDERFLOWS = -700.0


def mended(
    compute: Callable[[Generator], Tensor],
    generator: Generator,
    most: int,
    layout: Callable[[], tuple[list[Shell], np.ndarray]],
    negligible: float = 1e-300,
) -> Tensor:
    """``compute(generator)``, the probabilities of up to ``most`` photons, with right digits.

    ``layout`` gives their shells, and their places among those. Errors are at most ``RELATIVE``,
    or ``negligible``. Where values can't be read, a state with one above ``ABSOLUTE`` is NaN.
    """
    kernel, drive, log_vacuum, owners = generator
    values = compute(generator)
    if drive is None:
        return values
    if is_readable(drive):
        strongest = np.square(drive.numpy(force=True)).sum(-1).max()
        if strongest * most <= _HARMLESS_GROWTH**2:
            return values
    nudged = (NUDGE * kernel.detach(), NUDGE * drive.detach(), log_vacuum.detach())
    errors = (compute(Generator(*nudged, owners)) - values.detach()).abs()
    is_roughly_right = (errors <= ABSOLUTE).all(-1)
    if not is_readable(errors):
        return values.where((is_roughly_right & (log_vacuum > _UNDERFLOWS))[:, None], torch.nan)
    is_right = (errors <= RELATIVE * values.detach().abs() + negligible).all(-1) & is_roughly_right
    if is_right.all():
        return values

    wrong, is_harmless = ~is_right, bool(is_roughly_right.all())
    chosen = Generator(kernel[wrong], drive[wrong], log_vacuum[wrong], owners)
    if (exact := in_long_digits(chosen, *layout(), compute if is_harmless else None)) is not None:
        if not is_harmless and values.requires_grad:  # An overflow would reach all gradients.
            calm = (kernel * is_right[:, None, None], drive * is_right[:, None], log_vacuum)
            values = compute(Generator(*calm, owners))
        return values.index_put((wrong,), exact)
    cause = "This light is so bright and squeezed that float64 loses"
    cure = "More digits would take too long: use fewer photons, modes or detectors."
    if not is_harmless:
        raise LimitError(f"{cause} its photon distribution. {cure}")
    warnings.warn(
        f"{cause} its rare patterns, which are known only to about {errors.max():.0e}. {cure}",
        PrecisionWarning,
        stacklevel=4,
    )
    return values

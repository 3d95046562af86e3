"""The files that take an experiment to the device. Writing them needs no Strawberry Fields."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qornn_torch.files.reading import PathLike
from qornn_torch.files.writing import write_json, write_text
from qornn_torch.hardware.borealis.certificate import (
    Certificate,
    checked,
    squeezing_level,
    warn_of_snapping,
)
from qornn_torch.hardware.borealis.device import BINS, BINS_PER_STEP, DELAYS, STEPS
from qornn_torch.hardware.borealis.model import Array, as_array, mean_photons
from qornn_torch.hardware.borealis.settings import Angles, Bits, gate_args, pulses
from qornn_torch.limits import require_count

FORMAT = 1

_NOTES = (
    "Switching the squeezing from pulse to pulse needed on-site access to Borealis: its cloud "
    "interface allowed one squeezing level per program.",
    "Folding a phase of r0 is harmless, as squeezed vacuum is symmetric. Folding one of r1 is not.",
    "The program holds the loops' offset gates, so Strawberry Fields' compiler does not "
    "compensate the offsets a second time.",
    "The photon numbers are simulated. This software was never run on the device.",
)


def export(
    angles: Angles,
    bits: Bits,
    certificate: Certificate,
    out: PathLike,
    *,
    squeezing: float | str = 1.0,
    shots: int = 10_000,
) -> dict[str, Any]:
    """Write ``program.xbb``, ``gate_args.json`` and ``report.json`` to ``out``; give the report."""
    shots, certificate = require_count("shots", shots, 1), checked(certificate)
    squeezing = squeezing_level(squeezing, certificate)
    warn_of_snapping(squeezing, certificate)
    named = {name: as_array(angle).item() for name, angle in angles._asdict().items()}
    applied = gate_args(angles, bits, certificate, squeezing=squeezing)
    wanted = gate_args(angles, bits, certificate, squeezing=squeezing, limited=False)
    folded = [int((np.abs(applied[index] - wanted[index]) > 1).sum()) for index in (1, 3)]
    ideal, lossless, detected = (
        mean_photons(arguments, certificate, loss=loss)[::BINS_PER_STEP]
        for arguments, loss in ((wanted, False), (applied, False), (applied, True))
    )
    report = {
        "format": FORMAT,
        **named,
        "bits": "".join(str(int(bit)) for bit in pulses(bits, 1)),
        "squeezing": squeezing,
        "time_bins": BINS,
        "loop_phases": certificate["loop_phases"],
        "folded_phases": {"r0": folded[0], "r1": folded[1], "out_of_each": STEPS},
        "folding_error_photons": {
            "max": float(np.abs(lossless - ideal).max()),
            "mean": float(np.abs(lossless - ideal).mean()),
        },
        "photons_per_step": {
            "ideal": ideal.tolist(),
            "limited_range": lossless.tolist(),
            "limited_range_and_loss": detected.tolist(),
        },
        "notes": _NOTES,
    }
    write_program(out, applied, certificate, shots, report)
    return report


def write_program(
    out: PathLike,
    applied: Sequence[Array],
    certificate: Certificate,
    shots: int,
    report: dict[str, Any],
) -> None:
    write_text(Path(out, "program.xbb"), _blackbird(applied, certificate["loop_phases"], shots))
    write_json(Path(out, "gate_args.json"), [argument.tolist() for argument in applied])
    write_json(Path(out, "report.json"), report)


def _blackbird(arguments: Sequence[Array], offsets: Sequence[float], shots: int) -> str:
    lines = [
        "name qornn_equalizer",
        "version 1.0",
        f"target borealis (shots={shots})",
        f"type tdm (temporal_modes={BINS}, copies=1)",
        "",
    ]
    for index, values in enumerate(arguments):
        lines += [
            f"float array p{index}[1, {BINS}] =",
            "    " + ", ".join(map(repr, values.tolist())),
        ]
    wire = sum(DELAYS)
    lines += ["", f"Sgate(p0, 0.0) | {wire}"]
    for loop, (delay, offset) in enumerate(zip(DELAYS, offsets, strict=True)):
        lines += [
            f"Rgate(p{2 * loop + 1}) | {wire}",
            f"BSgate(p{2 * loop + 2}, {math.pi / 2}) | [{wire - delay}, {wire}]",
            f"Rgate({math.remainder(offset, math.tau)}) | {wire}",
        ]
        wire -= delay
    return "\n".join([*lines, "MeasureFock() | 0", ""])

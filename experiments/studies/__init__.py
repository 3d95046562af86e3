"""The studies of ``qornn reproduce``, one a module."""

from qornn_torch.experiments.studies import (
    borealis,
    decoders,
    entangler,
    limits,
    loss,
    qce,
    stqm,
    superadditivity,
)
from qornn_torch.experiments.studies.study import Study

STUDIES: dict[str, Study] = {
    "stqm": stqm,
    "entangler": entangler,
    "superadditivity": superadditivity,
    "qce": qce,
    "decoders": decoders,
    "limits": limits,
    "loss": loss,
    "borealis": borealis,
}

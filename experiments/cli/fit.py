"""``qornn fit``."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qornn_torch.errors import InputError
from qornn_torch.experiments.cli.parser import Parser
from qornn_torch.files.stored.documents import parse_document

_FILES = {
    "counts": "photon counts or clicks, as shots or as a histogram",
    "homodyne": "a homodyne trace",
    "noise_spectrum": "noise power against frequency",
    "transmission": "transmission or reflection, as power or complex amplitude",
}
_OPTIONS = {
    "channel": "which of several, by name or number; for a trace or counts also several",
    "window": "the part to fit, as 1533.7 1536.3 in the file's unit, or 3.6GHz 3.7GHz",
    "columns": "new names for all columns, with units, as 'frequency (GHz), power (dB)'",
    "variables": "those of the setup that differ for this record, as pump=0.3",
    "steps": "counts: the steps that the columns hold (default: 0, 1, ...)",
    "detectors": "counts: the wires of each, as 0,2 1,3 (default: one a wire)",
    "clicks": "counts: the detectors only click",
    "histogram": "counts: true or false, where the file leaves it open",
    "controls": "counts, homodyne: a file with a row for each step",
    "angle": "homodyne, noise_spectrum: of the local oscillator, as 90deg; or a file (default: 0)",
    "vacuum": "homodyne, noise_spectrum: the shot noise, as a number, a channel or a file",
    "dark": "homodyne, noise_spectrum: the electronic noise, likewise; counts: the dark counts "
    "in a step, as a number or a variable, for all detectors or for each",
    "jitter": "homodyne, noise_spectrum: the rms phase noise, as 20mrad or a variable",
    "pulse": "homodyne: the samples in a step, or a weight for each, or a file of weights",
    "steady": "homodyne: false if the memory was vacuum at the first sample",
    "sigma": "spectra: the noise in the file's unit, or its column (default: from the residuals)",
    "wire": "noise_spectrum: the output (default: 0)",
    "wires": "transmission: the output and the input (default: 0 0)",
    "baseline": "transmission: the degree of a fitted polynomial, or none (default: 1)",
    "carrier": "transmission: where the phases hold, as 1550nm (default: the middle)",
    "baseline_in_db": "transmission: true or false (default: for data in dB, if it fits better)",
    "shared_baseline": "transmission: one baseline for all that say so, or that give one name",
    "delay": "transmission: of a cable, as 12ns or a variable",
    "dispersion": "transmission: the step between free spectral ranges, as 5MHz or a variable",
    "skip": "counts, spectra: rows to leave out, counting from 0",
}
_SWITCHES = "clicks", "histogram", "steady", "baseline_in_db", "shared_baseline"


class _InOrder(argparse.Action):
    def __call__(self, _: Any, namespace: Any, values: Any, __: Any = None) -> None:
        namespace.given = [*namespace.given, (self.dest, values)]


def add_run_options(parser: Parser, name: str) -> None:
    parser.add_argument("--out", type=Path, help=f"the run folder (default: runs/{name}-DATE)")
    parser.add_argument("--seed", type=int, help="picks the starts (default: 0)")
    parser.add_argument("--starts", type=int, help="in each round of the search (default: 3 to 24)")


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        prog="qornn fit",
        description="Fit a setup's trained settings to recorded data, with errors and a verdict.",
    )
    parser.add_argument(
        "setup", type=Path, help="a setup's file, or an experiment's with its records"
    )
    add_run_options(parser, "fit")
    parser.set_defaults(given=[])
    files = parser.add_argument_group("records", "Give any number of each.")
    for name, about in _FILES.items():
        files.add_argument(f"--{name}", action=_InOrder, metavar="FILE", help=about)
    options = parser.add_argument_group(
        "options of records",
        "Each is for the record before it. Before the first, it is for all that take it.",
    )
    for name, about in _OPTIONS.items():
        count = "*" if name in _SWITCHES else "+"
        options.add_argument(f"--{name}", action=_InOrder, nargs=count, metavar="X", help=about)
    args = parser.parse(arguments)

    # Late, so that --help answers at once.
    from qornn_torch.experiments.runs.experiment import options_of, read_experiment
    from qornn_torch.experiments.runs.fits import run_fit

    experiment = read_experiment(args.setup.expanduser())
    added, shared = list[dict[str, Any]](), dict[str, Any]()
    for name, words in args.given:
        if name in _FILES:
            added.append({name: words})
        elif name in (owner := added[-1] if added else shared):
            raise InputError(
                f"--{name} is given twice for one record. Put each after its own file."
            )
        else:
            owner[name] = _value(name, words)
    records = [*experiment.records, *added]
    if not records:
        raise InputError(f"Give a record, with one of --{', --'.join(_FILES)}.")
    for name, value in shared.items():
        takers = [r for r in records if name in options_of(next(k for k in r if k in _FILES))]
        if not (takers := [r for r in takers if name not in r or not any(r is a for a in added)]):
            raise InputError(f"None of these records takes --{name}.")
        for record in takers:
            record[name] = value
    seed = experiment.seed if args.seed is None else args.seed
    starts = experiment.starts if args.starts is None else args.starts
    run_fit(experiment._replace(records=records, seed=seed, starts=starts), args.out)


def _value(name: str, words: list[str]) -> Any:
    """What an experiment's file would have."""
    if not words:
        return "true"
    if words[0].lstrip().startswith(("[", "{")):
        return parse_document(" ".join(words), f"--{name}")
    if name == "variables":
        pairs = [word.partition("=") for word in words]
        if not all(sign for _, sign, _ in pairs) or len({key for key, *_ in pairs}) < len(pairs):
            raise InputError("--variables takes each name once, with its value, as pump=0.3.")
        return {key: value for key, _, value in pairs}
    if name == "detectors":
        return [word.split(",") for word in words]
    if name in ("steps", "wires", "skip"):
        return re.split(r"[,\s]+", " ".join(words).strip())
    if name in (
        "window",
        "angle",
        "carrier",
        "jitter",
        "delay",
        "dispersion",
    ):  # A unit may be a word of its own.
        joined: list[str] = []
        for word in words:
            is_unit = joined and word.isalpha() and word.lower() not in ("pi", "to")
            joined += [f"{joined.pop()} {word}" if is_unit else word] * (word != "to")
        words = joined
    return words[0] if len(words) == 1 else words

"""``make bench``, or ``python benchmarks/run.py [SECTION ...]``. Run it on an idle machine."""

import os
import platform
import sys

import blocks
import circuits
import cliffs
import detectors
import feedback
import fits
import footprint
import forecasts
import layers
import photons
import scan
import torch
import updates

from qornn_torch.experiments.cli.tables import text_table

SECTIONS = {
    "qce": updates.equalization,
    "tasks": updates.other_tasks,
    "layer": layers.all_sizes,
    "blocks": blocks.against_a_gru,
    "neighbours": blocks.neighbours,
    "steps": blocks.single_steps,
    "stalls": blocks.first_calls,
    "forecasts": forecasts.five_seeds,
    "feedback": feedback.against_its_controller,
    "circuits": circuits.beside_peers,
    "loops": circuits.long_loops,
    "detectors": detectors.beside_baselines,
    "transmit": photons.transmission,
    "herald": photons.heralding,
    "fits": fits.commands,
    "records": fits.more_data,
    "cliffs": cliffs.ratios,
    "scan": scan.doublings,
    "memory": footprint.memory,
    "commands": footprint.start_up,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. They are {', '.join(SECTIONS)}.")
    os.environ["WANDB_MODE"] = "offline"
    torch.manual_seed(0)
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{text_table(list(SECTIONS[name]()))}", flush=True)

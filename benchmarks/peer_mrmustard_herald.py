"""A heralded state in Mr Mustard, or its gradient. Run by ``photons.py``."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from mrmustard import math
from mrmustard.physics.fock import wigner_to_fock_state

problem = np.load(sys.argv[1])
counts, cutoff = problem["counts"].tolist(), int(problem["cutoff"])
shape = 2 * [*(count + 1 for count in counts), cutoff]


def heralded(cov: Any, mean: Any) -> Any:
    """Times its probability, from the smallest tensor that holds it."""
    return wigner_to_fock_state(cov, mean, shape, return_dm=True)[*counts, :, *counts, :]


def gradient() -> Any:
    cov = tf.constant(problem["cov"])
    with tf.GradientTape() as tape:
        tape.watch(cov)
        element = tf.math.real(heralded(cov, tf.constant(problem["mean"]))[1, 1])
    return tape.gradient(element, cov)


def seconds(function: Callable[[], Any]) -> float:
    times = []
    for _ in range(8):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


if problem["gradient"]:  # A process has one back end, and NumPy's is the faster without.
    math.change_backend("tensorflow")
    work = gradient
else:
    work = partial(heralded, problem["cov"], problem["mean"])
found = np.asarray(work())
print(json.dumps({"parts": [found.real.tolist(), found.imag.tolist()], "seconds": seconds(work)}))

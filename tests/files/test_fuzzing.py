"""Whatever a file holds, a reader gives a result or an ``InputError``."""

import io
import json
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest

import qornn_torch as q
from qornn_torch.experiments.runs.settings import config_options, resolve
from qornn_torch.experiments.sweeps.grid import read_sweep
from qornn_torch.files import load_circuit, load_response, load_setup, load_states
from qornn_torch.hardware.borealis import load_certificate, load_counts
from qornn_torch.notation import number
from qornn_torch.tasks import QCE

from support import CERTIFICATE, ROOT, SAMPLES

ROUNDS = int(os.environ.get("QORNN_TEST_ROUNDS", 400))
PIECES = [
    *",;\t |\"'#%!()[]{}:*&-+.^/\\\n\r\0~<=?@`²°πµ٣\ufeff",
    *["pi", "j", "e", "1e999", "nan", "inf", "-1", "0", "9" * 30, "9" * 5000, "1e-999", "sqrt("],
    *["null", "true", "[]", "{}", "<<: ", "&a ", "*a", "!!set ", "- ", "? ", "[" * 300, "-" * 300],
    *["step", "phase", "(dB)", "imag", "bin 1", "train", "format: ", "\\U99999999", "\\ud800"],
]


def mutated(rng, data):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randint(0, len(data))
        stop = start + rng.choice([0, 0, 1, 3, 20])
        other = rng.randint(0, len(data))
        pieces = [rng.choice(PIECES).encode(), rng.randbytes(1), b"", data[other : other + 30]]
        data = data[:start] + rng.choices(pieces, [6, 1, 2, 2])[0] + data[stop:]
    return data


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def shipped(pattern):
    return [path.read_bytes() for path in sorted((ROOT / "configs").glob(pattern))]


TABLES = [
    b"step,real,imag\n0,0.5,0\n1,-0.2,0.1\n",
    b"Title\n# |h| phase\n[V] [deg]\n0,5 90\n0,1 0\n",
    b"0.5 + j0.2\n(0.1-0.1j)\n",
    b"t,0,1\nre,0.5,0.1\nim,0,0.1\n",
    b',0,1,note\n0,1,0,"a, b"\n1,3,2,ok\n',
    b"shot;bin 0;bin 1\n1;0;2\n2;1;0\n",
    saved(np.save, np.array([[0.5, 0], [0.1, 0], [0.2, 0]])),
]
READERS = {
    "response": (load_response, TABLES),
    "counts": (load_counts, TABLES),
    "setup": (load_setup, shipped("setups/*")),
    "config": (lambda path: resolve(QCE, config_options(QCE, path)), shipped("[dq]*.yaml")),
    "sweep": (lambda path: read_sweep(Path(path)), shipped("sweep*")),
    "certificate": (load_certificate, [json.dumps(CERTIFICATE).encode(), b"%r" % CERTIFICATE]),
    "states": (load_states, [saved(np.savez, cov=np.eye(2)[None], mean=np.ones((1, 2)))]),
    "circuit": (load_circuit, [(SAMPLES / "stqm/circuit.npz").read_bytes(), TABLES[-1]]),
    "number": (lambda path: number(Path(path).read_text(errors="replace"), "It"), [b"-3pi/4+2^3"]),
}


@pytest.mark.parametrize("name", READERS)
def test_damaged_file_raises_nothing_but_input_error(name):
    (read, samples), refusals = READERS[name], 0
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        Path("file").write_bytes(data := mutated(rng, rng.choice(samples)))
        try:
            with warnings.catch_warnings(action="ignore"):
                read("file")
        except q.InputError:
            refusals += 1
        except Exception as error:
            error.add_note(f"seed {seed}: {data!r:.600}")
            raise
    assert 0 < refusals < ROUNDS

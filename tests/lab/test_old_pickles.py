"""Records and fits that an earlier release pickled still work."""

import pickle
import subprocess
import sys

import flawed
import pytest
import simulated as sim

from qornn_torch.lab import fit

from support import ROOT, close, read_json

PICKLES = ROOT / "tests/samples/v4_lab"


def loaded(name):
    return pickle.loads((PICKLES / name).read_bytes())


def test_they_open_in_a_program_that_has_imported_nothing():
    code = "import pickle, sys; [pickle.load(open(path, 'rb')) for path in sys.argv[1:]]"
    subprocess.run([sys.executable, "-c", code, *sorted(PICKLES.iterdir())], check=True)


def test_records_can_be_fitted():
    counts, trace, spectrum, sweep = loaded("records.pickle")
    for setup, records, name, truth in (
        (sim.pairs(sim.PAIRS), [counts], "r", 0.7),
        (sim.opo(known=sim.OPO), [trace, spectrum], "theta", 0.5),
        (ROOT / "configs/setups/ring.yaml", [sweep], "phase", 0.5),
    ):
        found = fit(setup, *records, starts=2)
        assert abs(found.values[name] - truth) < 3 * found.errors[name] < 0.5
    assert "nm" in found.plot().axes[1].get_xlabel()


def test_a_fit_gives_its_table_its_interval_and_its_files():
    found = loaded("fit.pickle")
    assert "r     0.502  0.011" in repr(found)
    close(found.interval("r"), (0.4797911, 0.5229569), 1e-6)
    found.save("fit")
    assert read_json("fit/result.json")["values"] == {"r": 0.5015212611025717}


@pytest.mark.slow
def test_records_keep_their_flaws_and_a_fit_its_resonances():
    records, found = pickle.loads(
        (PICKLES.with_name("v5_fit") / "records_and_fit.pickle").read_bytes()
    )
    setups = (
        sim.pairs(sim.PAIRS),
        flawed.squeezer(flawed.SQUEEZER),
        flawed.shipped("opo.yaml", flawed.LAB_OPO),
    )
    every = [
        fit(setup, record, starts=1).chi2 for setup, record in zip(setups, records, strict=True)
    ]
    close(every, [3.11477, 12.03263, 5.36376], 1e-2)
    close(found.interval("kept"), (96.94093, 97.49729), 1e-3)
    assert "91460 +- 240" in repr(found)

"""No guess drops a column that may be meant, and what the user names wins."""

import warnings

import numpy as np
import pytest

import qornn_torch as q
from qornn_torch.files.measured.traces import read_columns
from qornn_torch.hardware.borealis import load_counts
from qornn_torch.lab import Counts, Homodyne, NoiseSpectrum, Transmission

from recorded import DB, GHZ, TIMES, VOLTS, S, rows, saved
from support import close


@pytest.mark.parametrize("name", ["total noise", "sum", "run 2", "low temp", "LO 2 mW"])
def test_name_like_a_note_is_a_channel(name):
    saved(f"frequency (MHz),vacuum 2.5 (dBm),{name} (dBm)\n" + rows(GHZ, 0 * DB - 80, DB - 80))
    record = NoiseSpectrum.from_file("file.csv", channel=name, vacuum="vacuum 2.5")
    close(record.values, abs(S) ** 2)
    with pytest.raises(q.InputError, match="Which one"):
        NoiseSpectrum.from_file("file.csv", vacuum=-80)


def test_note_is_left_out_until_it_is_named():
    saved("time,x,temperature\n" + rows(TIMES, VOLTS, 20 - VOLTS))
    for options, expected in (({}, VOLTS), ({"channel": "temperature"}, 20 - VOLTS)):
        close(Homodyne.from_file("file.csv", vacuum=1, **options).samples.flatten(), expected)
    record = Homodyne.from_file("file.csv", columns="time, note, x", vacuum=1)
    close(record.samples.flatten(), 20 - VOLTS)


@pytest.mark.parametrize("header", ["TIME,CH1,CH2\n", ""])
@pytest.mark.parametrize("other", [3.3 * (TIMES > 3e-8), np.arange(40) ** 2])
def test_trigger_or_ramp_is_no_time(header, other):
    saved(header + rows(TIMES, VOLTS, other))
    record = Homodyne.from_file("file.csv", channel="CH1" if header else 2, vacuum=1)
    close((record.samples.flatten(), 1e9 * record.spacing), (VOLTS, 2))
    with pytest.raises(q.InputError, match="2 channels"):
        Homodyne.from_file("file.csv", vacuum=1)


def test_place_chooses_unless_the_names_have_numbers():
    def read(names, channel):
        saved(f"time,{names}\n" + rows(TIMES, VOLTS, -VOLTS))
        return Homodyne.from_file("file.csv", channel=channel, vacuum=1).samples.flatten()

    close((read("a,b", 1), read("a,b", "2"), read("CH2,CH4", 2)), (VOLTS, -VOLTS, VOLTS))
    close(read("a,b", "column 3"), -VOLTS)
    for names, channel in (("CH2,CH4", 1), ("LO 2 mW (V),LO 4 mW (V)", 2), ("a,b", 0)):
        with pytest.raises(q.InputError, match="no one channel"):
            read(names, channel)


def test_unknown_unit_is_not_that_of_shot_noise():
    for header in ("TIME,CH1", "Time,Ampl", "time,voltage", "time,current (mA)"):
        with pytest.raises(q.InputError, match="needs vacuum"):
            Homodyne.from_file(saved(f"{header}\n" + rows(TIMES, 100 * VOLTS)))
    with pytest.warns(q.InputWarning, match="variance is.*Give vacuum"):
        Homodyne.from_file(saved(rows(TIMES, VOLTS)))
    with warnings.catch_warnings(action="error"):
        Homodyne.from_file(saved("time,x\n" + rows(TIMES, 100 * VOLTS)))


@pytest.mark.parametrize(("unit", "hertz"), [("mHz", 1e-3), ("MHz", 1e6), ("mhz", 1e6)])
def test_millihertz(unit, hertz):
    for text in (f"f ({unit}),power\n", f"x unit: {unit}\nf,power\n"):
        close(Transmission.from_file(saved(text + rows(GHZ, abs(S)))).frequencies / hertz, GHZ)


def test_rms_volts_are_an_amplitude():
    saved("f (Hz),noise (mVrms),shot (Vrms)\n" + rows(1e6 * GHZ, abs(S), 0 * GHZ + 1e-3))
    close(NoiseSpectrum.from_file("file.csv", channel=1, vacuum="shot").values, abs(S) ** 2)


def test_traces_side_by_side_keep_their_frequencies():
    saved("f (GHz),a (dB),f (GHz),b (dB)\n" + rows(GHZ, DB, 2 * GHZ, DB))
    close(Transmission.from_file("file.csv", channel="b").frequencies / 2e9, GHZ)


@pytest.mark.parametrize("read", [load_counts, Counts.from_file])
@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("early,middle,late\n", "1,,2", "'middle'.*empty"),
        ("early,middle,late\n", "1,2,", "'late'.*empty"),
        ("", "1,,2", "column 2.*empty"),
        ("idler,total_signal\n", "1,2", "total_signal.*not the sum"),
        ("a,b\n", "1,TRUE", "'b'"),
    ],
)
def test_no_column_of_counts_is_dropped(read, header, row, message):
    with pytest.raises(q.InputError, match=message):
        read(saved(header + f"{row}\n" * 9))


def test_total_of_the_bins_is_left_out():
    assert load_counts(saved("a,b,total\n1,2,3\n0,1,1\n")).tolist() == [[1, 2], [0, 1]]


@pytest.mark.parametrize("first", ["", "n/a"])
def test_broken_first_shot_is_no_header(first):
    with pytest.raises(q.InputError, match="Line 2"):
        load_counts(saved(f"shot,early,late\n{first},0,1\n2,2,0\n3,0,0\n4,1,1\n"))


def test_arbitrary_units_are_none():
    close(
        Transmission.from_file(saved("y unit: a.u.\nf (GHz),power\n" + rows(GHZ, abs(S)))).values,
        abs(S),
    )


def test_unit_in_wide_brackets():
    name = "f\N{FULLWIDTH LEFT PARENTHESIS}GHz\N{FULLWIDTH RIGHT PARENTHESIS}"
    close(
        Transmission.from_file(saved(f"{name},power\n" + rows(GHZ, abs(S)))).frequencies / 1e9, GHZ
    )


@pytest.mark.parametrize("header", ["weight", "angle (deg)"])
@pytest.mark.parametrize("first", ["n/a", "about 0.1"])
def test_broken_first_row_of_one_column_is_no_title(header, first):
    with pytest.raises(q.InputError, match="Line 2"):
        read_columns(saved(f"{header}\n{first}\n0.5\n1.25\n0.5\n"))

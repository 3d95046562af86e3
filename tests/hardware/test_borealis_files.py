import json
import pprint
from pathlib import Path

import numpy as np
import pytest

import qornn_torch as q
from qornn_torch.hardware.borealis import load_certificate, load_counts

from support import CERTIFICATE, close

COUNTS = [[0, 1, 0], [3, 0, 12], [0, 0, 0]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(CERTIFICATE, indent=1),
        pprint.pformat(CERTIFICATE),
        f">>> eng.device.certificate\n{CERTIFICATE}\n",
        repr(
            CERTIFICATE
            | {"loop_phases": np.array([0.4, -1.3, 3.5]), "common_efficiency": np.float64(0.45)}
        ),
        json.dumps({"name": "job", "devices": [{"status": "online", "certificate": CERTIFICATE}]}),
        json.dumps(CERTIFICATE).replace("loop_phases", "loopPhases"),
    ],
)
def test_certificate_loads_as_users_save_it(text, encoding):
    Path("certificate").write_text(text, encoding, newline="\r\n")
    assert load_certificate("certificate") == CERTIFICATE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{'a': open('sprung', 'w')}", "plain values"),
        (json.dumps(CERTIFICATE | {"common_efficiency": 45}), "0 to 1"),
        (json.dumps(CERTIFICATE | {"loop_phases": [0, 1]}), "3 numbers"),
        ('{"loop_phases": [0, 0, 0]}', "lacks common_efficiency"),
        ("{" + " " * 2**20 + "}", "limit"),
        (json.dumps(CERTIFICATE | {"loopPhases": [0, 0, 0]}), "given twice"),
        (repr(CERTIFICATE)[:-1] + ", 'common_efficiency': 1}", "given twice"),
    ],
    ids=range(7),
)
def test_bad_certificate_is_named_and_runs_no_code(text, message):
    Path("certificate").write_text(text)
    with pytest.raises(q.InputError, match=message):
        load_certificate("certificate")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0,1,0\n3,0,12\n0,0,0",
        "Zählraten vom 3. Januar\n\nbin 0;bin 1;bin 2\n0;1;0\n;;\n3,0;0,0;12,0\n0;0;0\n\n",
        'sep=,\n"0", "1", "0",\n"3", "0", "12",\n"0", "0", "0",\n',
        "Shot\ta\tb\tc\n1\t0\t1\t0\n2\t3\t0\t12\n3\t0\t0\t0\n",
        ",0,1,2\n0,0,1,0\n1,3,0,12\n2,0,0,0\n",
        "bin 10,bin 9,bin 11\n1,0,0\n0,3,12\n0,0,0\n",
        ",,,\n,0,1,0\n,3,0,12\n,0,0,0\n",
        "time_us,bin0,bin1,bin2\n0.0,0,1,0\n16.5,3,0,12\n33.0,0,0,0\n",
        "time_us,0,1,2\n0,0,1,0\n16,3,0,12\n33,0,0,0\n",
        'a,b,c,note,Timestamp\n0,1,0,"ok, fine",17\n3,0,12,,19\n0,0,0,ok,25\n',
        "run;m_2;m_0;m_1;power\nx;0;0;1;0,5\nx;12;3;0;0,6\nx;0;0;0;0,5\n",
        "# t bin0 bin1 bin2\n0.5 0 1 0\n1.5 3 0 12\n2.5 0 0 0\n",
        "# counts\n0.0e+00 1.0e+00 0\n3 0 1.2e+01\n0 0 0\n",
    ],
)
def test_counts_load_as_spreadsheets_save_them(text, encoding):
    Path("counts.csv").write_text(text, encoding, newline="\r\n")
    assert load_counts("counts.csv").tolist() == COUNTS


def test_bin_and_shot_numbers_are_not_photons():
    counts = np.random.default_rng(0).poisson(1, (9, 216))
    np.save("counts.npy", counts[:, None])
    np.savetxt("header.csv", np.vstack([np.arange(216), counts]), "%d", ",")
    np.savetxt("index.csv", np.column_stack([np.arange(1, 10), counts]), "%d", ";")
    for name in ("counts.npy", "header.csv", "index.csv"):
        close(load_counts(name), counts, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n0,1\n\n2,x\n0,0\n", "Line 4 .*'x'"),
        ("0,1,2\n0,,2\n0,1,1\n", "Line 2"),
        ("0,1,2\n0,1\n0,1,1\n", "Line 2 .*2 values"),
        ("0,1\n0,-1\n", "shot 1, bin 1"),
        ("a,b\n", "no rows"),
        (",0,1\n0,1,1\n0,0,1\n", "Line 1"),
        ("bin43,bin44,count\n0,0,832\n0,1,58\n", "column 3 .*histogram"),
        ("bin0,bin1,other\n0,0,1\n0,1,0\n", "column 3 .*may hold photon counts"),
        ("bin0,bin1,Bin 1\n0,0,1\n0,1,0\n", "two columns have this number"),
        ("bin0,bin1,bin2\n0,x,1\n0,x,0\n", "Line 2 .*column 2"),
        ("".join(f"{k * k},0,1\n" for k in range(9)), "column 1.*rises in every row"),
        ("1700000000,0,1\n1700000000,2,0\n", "column 1.*far above the others"),
        ("0,1\n#DIV/0!,0\n0,0\n", "Line 2 .*DIV"),
    ],
)
def test_bad_counts_are_located(text, message):
    Path("counts.csv").write_text(text)
    with pytest.raises(q.InputError, match=message):
        load_counts("counts.csv")


def test_row_of_units_under_the_header_of_counts_is_skipped():
    Path("counts.csv").write_text("time,bin0,bin1\nus,-,-\n0.5,1,2\n1.5,3,0\n")
    assert load_counts("counts.csv").tolist() == [[1, 2], [3, 0]]

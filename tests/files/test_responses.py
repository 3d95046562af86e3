from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import qornn_torch as q
from qornn_torch.files import load_response

from support import close

TAPS = np.array([0.5, -0.25 + 0.125j, 0, -0.1j])


def table(line, header="", first=0):
    rows = (
        line.format(
            k=k,
            t=2.5 * k,
            re=z.real,
            im=z.imag,
            z=z,
            abs=abs(z),
            rad=np.angle(z),
            deg=np.angle(z, True),
            db=20 * np.log10(abs(z) + 1e-15),
        )
        for k, z in enumerate(TAPS, first)
    )
    return header + "\n".join(rows) + "\n"


TEXTS = [
    table("{re},{im}"),
    table("{k} {re:e} {im:e}", "% measured 2026-01-05\n", first=1),
    table("{k};{re};{im}", "Messung für Ring 3\n\nSchritt;Real;Imag\n").replace(".", ","),
    table("{re}  {im}").replace(".", ","),
    table("{im}\t{re}\tok", "Im(h)\tRe(h)\tnote\n"),
    table('"{re}","{im}",', '"I","Q",\n,,\n').replace(".", ","),
    table("{t},{abs},{deg}", "Time (ns),Magnitude,Phase (deg)\n"),
    table("{abs} {rad}", "# |h| phase [rad]\n"),
    table("{k},{db},{deg}", "tap,S21 (dB),S21 (°)\n"),
    table("{re}{im:+}i"),
    table("{k}, {z}", "k,h\n"),
    table("{re:.4f} + {im:.4f}i").replace("+ -", "- "),
    table("{re}{im:+}i").replace("\n", ",").rstrip(","),
    table("{re}{im:+}j").replace(".", ","),
    table("{abs},{deg}", "magnitude,phase\n-,deg\n"),
    table("{abs} {deg}", "magnitude phase\n[V] [deg]\n"),
    "step,re,im\n3,0,-0.1\n0,0.5,0\n1,-0.25,0.125\n",
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", TEXTS, ids=range(len(TEXTS)))
def test_response_loads_as_instruments_and_spreadsheets_save_it(text, encoding):
    Path("response.csv").write_text(text, encoding, newline="\r\n")
    close(load_response("response.csv"), TAPS)


def test_response_loads_from_numpy_and_matlab():
    for array in (TAPS, TAPS[:, None], TAPS[None], np.column_stack([TAPS.real, TAPS.imag])):
        np.save("h.npy", array)
        savemat("h.mat", {"measured": array, "rate": 1e9, "about": "ring"})
        close((load_response("h.npy"), load_response("h.mat")), (TAPS, TAPS))
    savemat("parts.mat", {"t": np.arange(4.0), "h_re": TAPS.real, "h_im": TAPS.imag})
    close(load_response("parts.mat"), TAPS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("{abs},{rad}"), "ambiguous.*Add a header"),
        (table("{abs},{deg}", "magnitude,phase\n"), r"add \(deg\) or \(rad\)"),
        (table("{k},{abs}", "step,magnitude\n"), "half of each tap"),
        (table("{k},{re},{im}", "Frequency (GHz),re,im\n"), "against time"),
        ("0,5\n0,25\n", "one number or two"),
        ("re,im\n0.5,0\n0.1,oops\n0.1,0\n0.1,0\n", "Line 3"),
        ("re,im\n0.5,x\n0.1,0\n0.1,0\n", "Line 2"),
        ("0.5,0\nnan,nan\n-0.1,0\n", "Line 2"),
        ("nan,nan\n0.5,0\n-0.1,0\n", "Line 1"),
        ("time,re,im\n0,0.5,0\n1.5,0.1,0\n2,0.1,0\n", "evenly spaced"),
        ("step,re,im\n0,0.5,0\n1e9,0.1,0\n", "limit"),
        ("0.35\n0.6i\n-0.2+0.1i\n", r"peak gain over frequency is 1\.1659.*by 0\.857"),
        ("re,im\n0.5,0\n(0.25),0.1\n", "Line 3.*minus sign"),
        ("step,re,im\n0,0.5,0.1-\n1,0.2,0.1-\n", "Line 2.*minus sign"),
        ("about 0.5,0\n-0.25,0.1\n0.1,0\n", "Line 1"),
        ("re,im\noops,0\n-0.25,0.1\n0.1,0\n", "Line 2"),
        ("just words\n", "no rows"),
    ],
)
def test_file_that_is_ambiguous_or_wrong_says_what_to_do(text, message):
    Path("response.csv").write_text(text)
    with pytest.raises(q.InputError, match=message):
        load_response("response.csv")

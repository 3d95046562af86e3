import csv
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.lib import format as npy
from scipy.stats import unitary_group
from thewalrus.symplectic import interferometer

import qornn_torch as q
from qornn_torch.files import SavedCircuit, load_circuit, load_states, save_states
from qornn_torch.files.stored import states
from qornn_torch.files.writing import atomic_file, write_csv
from qornn_torch.tasks import load_task

from support import TINY, close, random_series, random_symplectic


class Trap:
    """Unpickling this makes a file."""

    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("batch", [(50,), (7, 3), (2, 50)])
@pytest.mark.parametrize(
    ("save", "store", "tolerance"),
    [
        (np.savez, np.asarray, 1e-14),
        (np.savez_compressed, np.asfortranarray, 1e-14),
        (np.savez, lambda array: np.asarray(array).astype(">f4"), 1e-6),
    ],
)
def test_ordinary_files_of_states_read_alike(save, store, tolerance, batch, monkeypatch):
    monkeypatch.setattr(states, "_NUMBERS_PER_CHUNK", 16 * 8)
    series = random_series(2, *batch)
    cov, mean = q.to_convention(series, order="xpxp", hbar=1)
    save("states.npz", Cov=store(cov.numpy()), mean=store(mean.numpy()), note="mine")
    close(load_states("states.npz", order="xpxp", hbar=1), series, tolerance)


def test_pure_squeezed_states_survive_float32_and_need_no_mean():
    cov = q.squeezed(torch.full((500,), 2.3), 7 * torch.rand(500)).cov
    np.savez("states.npz", cov=cov.numpy())
    close(load_states("states.npz"), (cov, np.zeros((500, 2))))


def test_first_bad_step_is_counted_across_chunks(monkeypatch):
    monkeypatch.setattr(states, "_NUMBERS_PER_CHUNK", 40)
    cov = np.tile(np.eye(2), (3, 50, 1, 1))
    cov[1, 37:] /= 2
    np.savez("states.npz", cov=cov)
    with pytest.raises(q.UnphysicalStateError, match=r"step 37 of series 1 .*vacuum of 1/2"):
        load_states("states.npz")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"V": np.eye(2)[None]}, "no array named cov"),
        ({"cov": np.eye(2)}, r"shape \(2, 2\)"),
        ({"cov": np.eye(2)[None], "mean": np.zeros((2, 2))}, r"must be \(1, 2\)"),
        ({"cov": np.eye(2)[None], "means": np.ones((1, 2))}, "rename"),
        ({"cov": np.eye(2)[None], "d": np.ones((1, 2))}, "named d, which may be the means"),
        ({"cov": np.eye(2)[None], "hbar": 1}, "its hbar is 1"),
        ({"cov": np.eye(2)[None], "Cov": np.eye(2)[None]}, "given twice"),
        ({"cov": np.eye(2, dtype=complex)[None]}, "complex"),
        ({"cov": np.eye(2)[None], "mean": np.full((1, 2), np.nan)}, "step 0 holds a NaN"),
    ],
)
def test_bad_files_of_states_are_named(arrays, message):
    np.savez("states.npz", **arrays)
    with pytest.raises(q.InputError, match=message):
        load_states("states.npz")


@pytest.mark.parametrize("load", [load_states, load_circuit, load_task])
def test_missing_damaged_and_foreign_files_are_named(load):
    np.savez("whole.npz", cov=np.eye(2)[None])
    Path("cut.npz").write_bytes(Path("whole.npz").read_bytes()[:100])
    Path("text.npz").write_text("1,2\n3,4\n")
    Path("empty.npz").touch()
    for name in ("missing.npz", "cut.npz", "text.npz", "empty.npz"):
        with pytest.raises(q.InputError, match=name):
            load(name)


def test_loading_runs_no_code():
    objects = np.full((1, 2, 2), Trap())
    np.savez("states.npz", cov=objects)
    np.save("channel.npy", objects[0])
    torch.save({"task": "qce", "format": 1, "state_dict": Trap()}, "last.ckpt")
    for load, name in (
        (load_states, "states.npz"),
        (load_circuit, "channel.npy"),
        (load_task, "last.ckpt"),
    ):
        with pytest.raises(q.InputError, match="loaded"):
            load(name)
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("shape", "message"), [((10**12, 2, 2), "limit"), ((10**9, 8, 8), "TiB of memory")]
)
def test_huge_array_is_refused_from_its_header(shape, message):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile("states.npz", "w") as archive:
        archive.writestr("cov.npy", header.getvalue())
    with pytest.raises(q.LimitError, match=message):
        load_states("states.npz")


def test_channel_reads_alike_in_all_its_forms():
    unitary = unitary_group.rvs(3, random_state=0)
    matrix = interferometer(unitary)
    SavedCircuit(torch.from_numpy(matrix), 1).save("circuit.npz")
    close(load_circuit("circuit.npz").matrix, matrix)
    for array in (
        unitary,
        matrix,
        unitary.round(7),
        unitary.astype(np.complex64),
        matrix.astype(np.float32),
    ):
        np.save("channel.npy", array)
        close(load_circuit("channel.npy").matrix, matrix, 1e-6)
        assert load_circuit("channel.npy").layer().circuit == "orthogonal"


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((4, 4)), "not symplectic"),
        (np.ones((3, 3), complex), "not unitary"),
        (np.eye(3), "save it as a complex array"),
        (np.ones((2, 4)), "square"),
    ],
)
def test_matrix_that_is_no_circuit_is_named(array, message):
    np.save("channel.npy", array)
    with pytest.raises(q.InputError, match=message):
        load_circuit("channel.npy")


def test_newer_format_is_refused():
    np.savez("circuit.npz", format=4, matrix=random_symplectic(2, 0).numpy(), io_modes=1)
    with pytest.raises(q.InputError, match="format 4"):
        load_circuit("circuit.npz")


def test_interrupted_write_leaves_the_old_file_and_nothing_else():
    def interrupted():
        with atomic_file(Path("result.json")) as file:
            file.write(b"new")
            raise KeyboardInterrupt

    Path("result.json").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_text_stays_text_in_a_spreadsheet():
    write_csv(Path("table.csv"), [{"file": "=1+1", "value": -2.5}])
    assert list(csv.reader(Path("table.csv").read_text().splitlines()))[1] == ["'=1+1", "-2.5"]


def test_saved_states_load_again_and_outputs_stay_marked():
    series = random_series(2, 3, 5)
    save_states("states.npz", series)
    close(load_states("states.npz"), series)
    outputs, _ = q.QORNN(2, 1).double()(series)
    save_states("outputs.npz", outputs)
    close(load_states("outputs.npz"), outputs)
    with pytest.raises(q.CorrelatedInputError):
        q.QORNN(2, 1).double()(load_states("outputs.npz"))


def test_real_beam_splitter_has_two_readings_and_a_way_to_choose(qornn, capsys):
    np.save("splitter.npy", np.array([[1, -1], [1, 1]]) / np.sqrt(2))
    with pytest.warns(q.InputWarning, match="two readings"):
        assert len(load_circuit("splitter.npy").matrix) == 2
    close(
        load_circuit("splitter.npy", "unitary").matrix,
        q.beam_splitter(np.pi / 4, dtype=torch.float64),
    )
    run = ("qce", *TINY, "--model.channel", "splitter.npy")
    assert "a symplectic matrix with 1 I/O mode and 0 memory modes" in qornn(*run)
    assert "a unitary matrix with 1 I/O mode and 1 memory mode" in qornn(
        *run, "--model.channel_kind", "unitary"
    )


def test_table_that_is_open_in_excel_is_written_beside_itself(monkeypatch):
    replace = Path.replace

    def as_on_windows(source, target):
        if target.name == "metrics.csv":
            raise PermissionError
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.warns(q.InputWarning, match="open in another program"):
        write_csv(Path("metrics.csv"), [{"step": 1}])
    assert Path("metrics.new.csv").read_text() == "step\n1\n"

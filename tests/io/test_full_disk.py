"""A write that runs out of room is an OSError, and leaves the folder as it was."""

import errno
import os
import signal
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
from dolfinx import fem
from support import files_up_to

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main
from ifol_fenicsx._cli.sample_set import SampleSet
from ifol_fenicsx._io.fields import hdf5_output


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def domain():
    return ifol.read_mesh("square:9")


def series(domain, first, at_step=lambda _: None):
    T = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    for step in range(4):
        at_step(step)
        T.x.array[:] = first + step
        yield {"T": T}


@pytest.mark.parametrize("name", ["a.xdmf", "a.csv", "a.npy"])
def test_fields_fail_cleanly_wherever_the_room_ends(domain, tmp_path, name):
    ifol.write_fields(tmp_path / name, series(domain, 300), domain)
    before = contents(tmp_path)
    needed = max(map(len, before.values()))
    for size in np.linspace(0, needed - 1, 25, dtype=int).tolist():
        with pytest.raises(OSError, match=r"write .*a\..*Make room") as caught, files_up_to(size):
            ifol.write_fields(tmp_path / name, series(domain, 400), domain)
        assert caught.value.errno == errno.EFBIG
        assert contents(tmp_path) == before


def test_a_disk_that_is_full_for_one_step_fails_the_series(domain, tmp_path):
    with ExitStack() as limit, pytest.raises(OSError, match="too large"):

        def at_step(step):
            limit.enter_context(files_up_to(100)) if step == 2 else limit.close()

        ifol.write_fields(tmp_path / "a.xdmf", series(domain, 300, at_step), domain)
    assert not contents(tmp_path)


def test_neither_file_of_xdmf_is_replaced_if_one_fails_late(domain, tmp_path, monkeypatch):
    ifol.write_fields(tmp_path / "a.xdmf", series(domain, 300), domain)
    before = contents(tmp_path)
    for start in (b"<?xml", b"\x89HDF\r"):

        def sync(descriptor, start=start):
            if os.pread(descriptor, 5, 0) == start:
                raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

        monkeypatch.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match="quota"):
            ifol.write_fields(tmp_path / "a.xdmf", series(domain, 400), domain)
        assert contents(tmp_path) == before


def test_ctrl_c_inside_the_hdf5_library_is_not_lost(domain, tmp_path, monkeypatch):
    write = hdf5_output._PatientFile.write

    def interrupted(file, data):
        signal.raise_signal(signal.SIGINT)
        return write(file, data)

    monkeypatch.setattr(hdf5_output._PatientFile, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ifol.write_fields(tmp_path / "a.xdmf", series(domain, 300), domain)
    assert not contents(tmp_path)


def test_a_picture_fails_cleanly(domain, tmp_path):
    (tmp_path / "a.png").write_bytes(b"old")
    fields = next(series(domain, 300))
    with pytest.raises(OSError, match=r"a\.png: File too large"), files_up_to(2000):
        ifol.plot_fields(tmp_path / "a.png", [fields])
    assert contents(tmp_path) == {"a.png": b"old"}


def test_a_sample_set_keeps_what_it_has_and_can_be_resumed(tmp_path, monkeypatch):
    path = tmp_path / "set.h5"
    command = f"solve diffusion --mesh square:5 --samples 4 --traceback -o {path}".split()
    assert main(command) == 0
    before = contents(tmp_path)
    with h5py.File(path) as file:
        expected = file["solution/0/values"][:]
    for size in (0, 3000, len(before["set.h5"]) - 1):
        with pytest.raises(OSError, match=r"set\.h5: File too large"), files_up_to(size):
            main(command)
        assert contents(tmp_path) == before

    def store(self, number, *sample, store=SampleSet.store):
        with ExitStack() as limit:
            if number == 2:
                limit.enter_context(files_up_to(self._file["status"].id.get_offset() + 4))
            store(self, number, *sample)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"set\.h5: File too large"):
        patch.setattr(SampleSet, "store", store)
        main(command)
    with h5py.File(path) as file:
        assert file["status"][:].tolist() == [1, 1, 0, 0]
    assert main([*command, "--resume"]) == 0
    with h5py.File(path) as file:
        np.testing.assert_allclose(file["solution/0/values"], expected, rtol=1e-9)

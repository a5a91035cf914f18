"""The bytes of an operator file, and the memory that writing and reading them takes."""

import hashlib
import json
import struct
import tracemalloc

import numpy as np
import pytest
from support import files_up_to

from ifol_fenicsx._operator import container


def packed(index, body):
    text = json.dumps({"note": 1, "arrays": index}).encode()
    sizes = struct.pack("<IIQ", container.VERSION, len(text), 56 + len(text) + len(body))
    content = b"\x89IFOL\r\n\x1a" + sizes + text + body
    return content + hashlib.sha256(content).digest()


def test_any_array_is_stored_little_endian_and_in_c_order(tmp_path):
    grid = np.arange(600_000.0).reshape(600, 1000)
    arrays = {"odd": np.array([True, False, True]), "turned": grid.T, "sparse": grid[::7, ::-3]}
    arrays |= {"big": np.arange(5, dtype=">i4"), "one": np.array(2.5), "none": np.zeros((0, 3))}
    little = {name: a.astype(a.dtype.newbyteorder("<")) for name, a in arrays.items()}
    index = [[name, a.dtype.str, a.shape] for name, a in little.items()]
    container.write(tmp_path / "a", {"note": 1}, arrays)
    body = b"".join(a.tobytes() for a in little.values())
    assert (tmp_path / "a").read_bytes() == packed(index, body)
    header, found = container.read(tmp_path / "a")
    assert header == {"note": 1}
    for name, array in little.items():
        np.testing.assert_array_equal(found[name], array, strict=True)
        assert found[name].flags.writeable and found[name].flags.aligned


def test_the_arrays_are_in_memory_once(tmp_path):
    basis = np.ones((2**17, 64), np.float32)
    tracemalloc.start()
    try:
        container.write(tmp_path / "a", {}, {"basis": basis, "turned": basis.T})
        writing = tracemalloc.get_traced_memory()[1]
        container.read(tmp_path / "a")
        reading = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert writing < 0.2 * basis.nbytes
    assert reading < 2.2 * basis.nbytes


@pytest.mark.parametrize(
    "entry", [["<f8", [2**40]], ["<f8", [-1]], ["|O", [1]], ["<f8", ["1"]], ["<f8", 1], ["?!", [1]]]
)
def test_a_false_header_is_refused_before_memory_is_taken(tmp_path, entry):
    (tmp_path / "a").write_bytes(packed([["x", *entry]], bytes(8)))
    with pytest.raises(ValueError, match="header is malformed"):
        container.read(tmp_path / "a")


def test_a_file_that_cannot_be_written_or_loaded_replaces_none(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(OSError, match="cannot be loaded"):
        container.write(tmp_path / "a", {}, {"x": np.broadcast_to(0.0, 2**28)})
    for size in (10, 8100):
        with pytest.raises(OSError, match="File too large"), files_up_to(size):
            container.write(tmp_path / "a", {}, {"x": np.zeros(1010)})
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]

import io
import zipfile

import numpy as np
import pytest

from compopt import _archive

FIELDS = {
    "x": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "labels": np.array(["né", "yes"]),
    "scalar": np.array(2.5),
    "empty": np.empty((0, 2), np.int32),
    "strided": np.arange(10)[::3],
    "state": {"counter": 2**100, "step": 0.1, "bound": float("inf"), "name": None},
    "epoch": np.int64(3),
}


@pytest.fixture
def path(tmp_path):
    _archive.save(tmp_path / "saved", "sample", 2, FIELDS)
    return tmp_path / "saved"


def test_fields_come_back(path):
    np.testing.assert_equal(_archive.load(path, "sample", 2), FIELDS)
    np.testing.assert_equal(_archive.load(path, "sample", 3), FIELDS)
    with np.load(path, allow_pickle=False) as plain:
        np.testing.assert_equal(plain["x"], FIELDS["x"])


def test_a_newer_version_or_another_kind_is_refused(path):
    with pytest.raises(ValueError, match=r"version 2.*up to version 1"):
        _archive.load(path, "sample", 1)
    with pytest.raises(ValueError, match="sample file, not a model file"):
        _archive.load(path, "model", 2)


def test_damage_is_refused_or_harmless(path):
    sound = path.read_bytes()
    for at in range(0, len(sound), 5):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 0x11]) + sound[at + 1 :])
        try:
            np.testing.assert_equal(_archive.load(path, "sample", 2), FIELDS)
        except ValueError as error:
            assert "damaged" in str(error)
    for length in (0, 3, len(sound) // 2, len(sound) - 1):
        path.write_bytes(sound[:length])
        with pytest.raises(ValueError, match="damaged"):
            _archive.load(path, "sample", 2)


def test_an_edited_array_fails_the_checksum(path):
    with np.load(path) as plain:
        members = dict(plain) | {"x": FIELDS["x"] + 1}
    with open(path, "wb") as file:
        np.savez(file, **members)
    with pytest.raises(ValueError, match="checksum"):
        _archive.load(path, "sample", 2)


def test_a_false_header_is_refused_before_allocating():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        archive.writestr("x.npy", header.getvalue())
        with pytest.raises(ValueError, match="size that its header claims"):
            _archive.read_array(archive, "x")


@pytest.mark.parametrize("value", [np.array([{}]), object()])
def test_objects_are_never_stored(path, value):
    with pytest.raises(TypeError, match="cannot be stored"):
        _archive.save(path, "sample", 2, {"value": value})


def test_an_interrupted_write_keeps_the_old_file(path):
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), _archive.replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_names_the_callers_path(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"model\.npz"):
        _archive.save(tmp_path / "absent" / "model.npz", "sample", 1, {})
    with pytest.raises(ValueError, match="folder"):
        _archive.save(tmp_path, "sample", 1, {})

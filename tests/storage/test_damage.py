"""Files that are damaged, or made to do harm, are refused."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import fpmodel as fp
from fpmodel.storage import screening, seal
from fpmodel.storage.trees import read_tree, write_tree

RELEASED = Path(__file__).parents[1] / "fixtures" / "fit-format-1.nc"


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(RELEASED, tmp_path / "old.nc"))


def overwrite(path, at, content):
    with path.open("rb+") as file:
        file.seek(at)
        file.write(content)


def flip(path, at):
    overwrite(path, at, bytes([path.read_bytes()[at] ^ 1]))


def test_any_changed_bit_is_seen(small_fit, tmp_path):
    small_fit.save(path := tmp_path / "fit.nc", draws=False)
    size = path.stat().st_size
    for at in [*range(0, size - seal.SEAL_BYTES, 997), size - seal.SEAL_BYTES, size - 1]:
        flip(path, at)
        with pytest.raises(ValueError, match="damaged"):
            fp.load(path)
        flip(path, at)
    assert fp.load(path).seed == small_fit.seed


@pytest.mark.parametrize(
    "name",
    [
        "history/coef_weights",
        "history/covariance_weights",
        "history/thresholds",
        "data/times",
        "draws/latent",
    ],
)
def test_a_zeroed_chunk_of_format_1(old, name):
    with h5py.File(old) as file:
        chunk = file[name].id.get_chunk_info(0)
    overwrite(old, chunk.byte_offset, bytes(chunk.size))
    with pytest.raises(ValueError, match=f"damaged.*{name}"):
        fp.load(old)


@pytest.mark.parametrize("shift", [-58, -36, -24, 1], ids=["count", "mask", "start", "address"])
def test_a_flipped_bit_in_a_chunk_index_of_format_1(old, shift):
    with h5py.File(old) as file:
        address = file["history/coef_weights"].id.get_chunk_info(0).byte_offset
    at = old.read_bytes().index(address.to_bytes(8, "little"))
    flip(old, at + shift)
    with pytest.raises(ValueError, match="damaged"):
        fp.load(old)


def test_a_heap_that_hdf5_would_read_for_ever(old):
    # An object of no size, which HDF5 never steps past.
    overwrite(old, old.read_bytes().index(b"GCOL") + 16, bytes(16))
    with pytest.raises(ValueError, match="damaged"):
        fp.load(old)


def test_an_array_of_format_1_that_has_lost_its_values(old):
    with h5py.File(old, "r+") as file:
        file.create_dataset("extra", (9,), "f8")
    with pytest.raises(ValueError, match=r"damaged.*missing"):
        fp.load(old)


def external_storage(file, other):
    file.create_dataset("extra", (8,), "u1", external=[(other, 0, 8)])


def virtual(file, other):
    layout = h5py.VirtualLayout((2,), "i8")
    layout[:] = h5py.VirtualSource(other, "data/domain", (2,))
    file.create_virtual_dataset("extra", layout)


def plug_in(file, _):
    file.create_dataset("extra", (8,), "u1", compression=32015, allow_unknown_filter=True)


def padded(file, _):
    file["data/row"].make_scale("This is a netCDF dimension but not a netCDF variable")
    file["data"].create_dataset("extra", data=[1.0]).dims[0].attach_scale(file["data/row"])


HARM = {
    "external storage": (external_storage, "outside the file"),
    "virtual": (virtual, "outside the file"),
    "external link": (lambda f, other: f.update(extra=h5py.ExternalLink(other, "data")), "link"),
    "soft link": (lambda f, _: f.update(extra=h5py.SoftLink("/data")), "link"),
    "cycle": (lambda f, _: f["data"].update(extra=f["data"]), "of its own"),
    "plug-in": (plug_in, "filter"),
    "huge": (lambda f, _: f.create_dataset("extra", (10**9,), "f8", chunks=True), "limit"),
    "huge and empty": (lambda f, _: f.create_dataset("extra", (0, 10**9), "f8"), "limit"),
    "long text": (lambda f, _: f.update(extra=["x" * 10**4] + [""] * 10**4), "text"),
    "padded": (padded, "dimensions"),
}


@pytest.mark.parametrize("kind", HARM)
def test_a_harmful_file_is_refused_though_its_seal_is_right(old, kind):
    change, message = HARM[kind]
    with h5py.File(old, "r+") as file:
        change(file, str(shutil.copy(RELEASED, old.with_name("other.nc"))))
    seal.seal(old)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        fp.load(old)


def test_any_tree_comes_back_and_stays_plain_netcdf(tmp_path):
    arrays = {
        "flag": ("a", [True, False]),
        "word": ("a", ["låg", ""]),
        "none": (("a", "empty"), np.empty((2, 0))),
        "one": 1.5,
        "same": (("b", "c"), np.ones((701, 999))),
    }
    tree = xr.DataTree.from_dict({"new/nested": xr.Dataset(arrays, attrs={"note": "text"})})
    write_tree(tree, path := tmp_path / "tree.nc")
    assert path.stat().st_size < tree.nbytes / 20
    xr.testing.assert_identical(read_tree(path)[0], tree)
    with xr.open_datatree(path, engine="h5netcdf") as plain:
        xr.testing.assert_identical(plain, tree)


def test_what_would_shrink_past_the_limit_is_saved_whole(tmp_path):
    tree = xr.DataTree(xr.Dataset({"same": ("a", np.zeros(screening.ALLOWANCE // 6))}))
    write_tree(tree, path := tmp_path / "tree.nc")
    assert read_tree(path)[0].nbytes == tree.nbytes
    path.unlink()

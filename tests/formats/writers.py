"""Each format, written by another library: ``FILES[name](path, matrix)``."""

import gzip

import h5py
import numpy as np
import scipy.io
import zarr
from scipy import sparse


def save_matlab73(path, **variables):
    """MATLAB's layout, as the file in the measured data has it."""

    def encode(values):
        if values.dtype.kind != "c":
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def put(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                put(node, field, member)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[put(store, f"{name}{i}", member).ref] for i, member in enumerate(value)]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
        elif sparse.issparse(value):
            node, value = group.create_group(name), value.tocsc()
            node.update(data=encode(value.data), ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        else:
            node = group.create_dataset(name, data=encode(np.atleast_2d(value).T), compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/A", data=values, **options)
        file["title"] = "text is no candidate"


def save_mtx_gz(path, values):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, values)


def save_npy_gz(path, values):
    with gzip.open(path, "wb") as file:
        np.save(file, values)


def save_netcdf3(path, values):
    with scipy.io.netcdf_file(path, "w") as file:
        for axis, size in zip("yx", values.shape, strict=True):
            file.createDimension(axis, size)
        file.createVariable("A", "f8", ("y", "x"))[:] = values


def save_in_group(path, values, version):
    zarr.open_group(path, mode="w", zarr_format=version).create_array("inner/A", data=values, chunks=(4, 3))


FILES = {
    "a.npy": np.save,
    "swapped.npy": lambda p, a: np.save(p, np.asfortranarray(a.astype(a.dtype.newbyteorder()))),
    "a.npy.gz": save_npy_gz,
    "a.npz": lambda p, a: np.savez(p, A=np.asfortranarray(a), scale=2.0, title="text"),
    "packed.npz": np.savez_compressed,
    "csr.npz": lambda p, a: sparse.save_npz(p, sparse.csr_array(a), compressed=False),
    "csc.npz": lambda p, a: sparse.save_npz(p, sparse.csc_matrix(a), compressed=False),
    "packed-csr.npz": lambda p, a: sparse.save_npz(p, sparse.csr_matrix(a)),
    "coo.npz": lambda p, a: sparse.save_npz(p, sparse.coo_array(a), compressed=False),
    "dia.npz": lambda p, a: sparse.save_npz(p, sparse.dia_array(a)),
    "bsr.npz": lambda p, a: sparse.save_npz(p, sparse.bsr_array(a, blocksize=(1, a.shape[1]))),
    "a.h5": save_hdf5,
    "PACKED.H5": lambda p, a: save_hdf5(
        p, a.astype(a.dtype.newbyteorder()), chunks=(len(a), 1), compression="gzip"
    ),
    "classic.nc": save_netcdf3,
    "v4.mat": lambda p, a: scipy.io.savemat(p, {"note": "text", "A": a}, format="4"),
    "sparse-v4.mat": lambda p, a: scipy.io.savemat(p, {"A": sparse.csc_array(a)}, format="4"),
    "v6.mat": lambda p, a: scipy.io.savemat(p, {"A": a, "note": "text", "n": 7}),
    "v7.mat": lambda p, a: scipy.io.savemat(p, {"s": {"t": "x", "u": {"A": a}}}, do_compression=True),
    "sparse-v6.mat": lambda p, a: scipy.io.savemat(p, {"A": sparse.csc_array(a)}),
    "sparse-v7.mat": lambda p, a: scipy.io.savemat(p, {"A": sparse.csc_array(a)}, do_compression=True),
    "v73.mat": lambda p, a: save_matlab73(p, s={"t": "text", "u": {"A": a}}),
    "sparse-v73.mat": lambda p, a: save_matlab73(p, A=sparse.csc_array(a)),
    "array.mtx": scipy.io.mmwrite,
    "coordinate.mtx.gz": lambda p, a: save_mtx_gz(p, sparse.coo_array(a)),
    "a.txt.gz": np.savetxt,
    "v2.zarr": lambda p, a: save_in_group(p, a, 2),
    "v3.zarr": lambda p, a: save_in_group(p, a, 3),
    "sharded.zarr": lambda p, a: zarr.create_array(p, data=a, chunks=(2, 7), shards=(8, 7)),
}

"""Every way to hand over a matrix. Each builder takes float64 values and a folder."""

import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from safetensors.torch import save_file


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def inference(values):
    with torch.inference_mode():
        return torch.from_numpy(values).clone()


def npy(values, path):
    np.save(path, values)
    return path


def safetensors(tensor, path):
    save_file({"X": tensor.contiguous(), "y": torch.zeros(3, 1, device="cpu")}, path)
    return path


def shards(values, folder):
    first, second, third = np.split(values, [7, len(values) // 2])
    return [
        npy(first, folder / "a.npy"),
        values[:0],
        str(safetensors(torch.from_numpy(second).half(), folder / "b.safetensors")),
        np.asfortranarray(third),
    ]


def scrambled(values, layout):
    """Return the arrays of a sparse matrix with every entry split in two, in no order."""
    rows, columns = np.tile(np.nonzero(values), 2)
    order = np.random.default_rng(0).permutation(len(rows))
    rows, columns = rows[order], columns[order]
    if layout == "coo":
        return values[rows, columns] / 2, np.stack([rows, columns])
    major, minor, size = (rows, columns, len(values)) if layout == "csr" else (columns, rows, values.shape[1])
    order = np.argsort(major, kind="stable")
    return values[rows, columns][order] / 2, minor[order], np.searchsorted(major[order], np.arange(size + 1))


def torch_sparse(values, layout, tidy=True):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Sparse tensors are in beta, says torch as the first is made.
        if tidy:
            return torch.from_numpy(values).to_sparse(layout=getattr(torch, f"sparse_{layout}"))
        data, *indices = map(torch.from_numpy, scrambled(values, layout))
        build = getattr(torch, f"sparse_{layout}_tensor")
        return build(*indices[::-1], data, values.shape, check_invariants=False, device="cpu")


def scipy_scrambled(values, layout):
    data, *indices = scrambled(values, layout)
    return getattr(sp, f"{layout}_array")((data, *indices), shape=values.shape)


def mixed_frame(values):
    return pd.DataFrame(values).astype({0: "float32", 1: "int16", 2: "Int64", 3: "Float64"})


def unaligned(values):
    return np.frombuffer(b"\0" + values.tobytes(), offset=1).reshape(values.shape)


def single(values):
    return values.astype(np.float32)


STORAGES = {
    "float64": lambda v, _: torch.from_numpy(v.copy()),
    "float32": lambda v, _: torch.from_numpy(single(v)),
    "float16": lambda v, _: torch.from_numpy(v).half(),
    "bfloat16": lambda v, _: torch.from_numpy(v).bfloat16(),
    "bfloat16-transposed": lambda v, _: torch.from_numpy(v.T.copy()).bfloat16().T,
    "int8": lambda v, _: v.astype(np.int8),
    "uint16": lambda v, _: v.astype(np.uint16),
    "int64": lambda v, _: v.astype(np.int64),
    "requires-grad": lambda v, _: torch.from_numpy(v.copy()).requires_grad_(),
    "inference": lambda v, _: inference(v),
    "strided": lambda v, _: torch.from_numpy(single(v).repeat(2, 1))[:, ::2],
    "slice": lambda v, _: np.hstack([v, v])[:, : v.shape[1]],
    "read-only": lambda v, _: read_only(v),
    "fortran": lambda v, _: np.asfortranarray(single(v)),
    "reversed": lambda v, _: v[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda v, _: v.astype(">f4"),
    "unaligned": lambda v, _: unaligned(v),
    "long-double": lambda v, _: v.astype(np.longdouble),
    "lists": lambda v, _: v.tolist(),
    "frame": lambda v, _: pd.DataFrame(v),
    "frame-mixed": lambda v, _: mixed_frame(v),
    "frame-sparse": lambda v, _: pd.DataFrame(v).astype(pd.SparseDtype(float, 0)),
    "torch-csr": lambda v, _: torch_sparse(single(v), "csr"),
    "torch-csc": lambda v, _: torch_sparse(v, "csc"),
    "torch-coo": lambda v, _: torch_sparse(v, "coo").bfloat16(),
    "torch-csr-scrambled": lambda v, _: torch_sparse(v, "csr", tidy=False),
    "torch-csc-scrambled": lambda v, _: torch_sparse(v, "csc", tidy=False),
    "torch-coo-scrambled": lambda v, _: torch_sparse(v, "coo", tidy=False),
    "scipy-csr": lambda v, _: sp.csr_matrix(single(v)),
    "scipy-csc": lambda v, _: sp.csc_array(v),
    "scipy-lil": lambda v, _: sp.lil_matrix(v.astype(np.uint8)),
    "scipy-csr-scrambled": lambda v, _: scipy_scrambled(v, "csr"),
    "scipy-csc-scrambled": lambda v, _: scipy_scrambled(single(v), "csc"),
    "scipy-coo-scrambled": lambda v, _: scipy_scrambled(v, "coo"),
    "memmap": lambda v, folder: np.load(npy(single(v), folder / "x.npy"), mmap_mode="r"),
    "npy": lambda v, folder: npy(np.asfortranarray(v), folder / "x.npy"),
    "safetensors": lambda v, folder: safetensors(torch.from_numpy(v).bfloat16(), folder / "x.safetensors"),
    "shards": shards,
}
# One for each route through the code.
ROUTES = ["float32", "bfloat16", "fortran", "reversed", "torch-csr", "scipy-csr", "safetensors", "shards"]


def counts(n_rows, n_columns, seed=0):
    """Return small whole numbers, mostly zero, which every storage holds exactly."""
    rng = np.random.default_rng(seed)
    return (rng.integers(1, 6, (n_rows, n_columns)) * (rng.random((n_rows, n_columns)) < 0.4)).astype(float)

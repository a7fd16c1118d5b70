"""Formats that are not read. A refusal names each, and what reads it."""

import re
from collections.abc import Collection

_UNPACK = "unpack it, and pass the file inside"


def _load(reader: str) -> str:
    return f"load it with {reader}, and save it as CSV, Parquet or npz"


# The first bytes of a file, what it is, and the way out.
_SIGNATURES = [
    (rb"MATLAB \d", "a MATLAB file", _load("scipy.io.loadmat")),
    (
        rb"(?i)%%?MatrixMarket",
        "a MatrixMarket file",
        "load it with scipy.io.mmread, and save it with save_npz",
    ),
    (rb"(?i)(\s|%.*\n)*+@relation\s", "an ARFF file", _load("scipy.io.arff.loadarff")),
    (rb"\x89HDF", "an HDF5 file (such as h5, h5ad or loom)", _load("h5py or anndata")),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _load("xarray")),
    (rb"\xd0\xcf\x11\xe0", "an old Excel (xls) or an encrypted file", "save it as plain xlsx or as CSV"),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0", "a Stata file", _load("pandas.read_stata")),
    (rb"\$FL[23]@", "an SPSS file", _load("pandas.read_spss")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file", _load("pandas.read_sas")),
    (rb"RD[ABX]\d\n|X\n\0\0|A\n[23]\n\d{6}\n", "an R file (RDS or RData)", _load("R")),
    (rb"SQLite format 3\0", "an SQLite database", _load("pandas.read_sql")),
    (rb"(?s).{8}DUCK.\0", "a DuckDB database", _load("duckdb")),
    (rb"(?s)ORC(?=.*\0)", "an ORC file", _load("pandas.read_orc")),
    (rb"Obj\x01", "an Avro file", _load("polars.read_avro")),
    (rb"%PDF-", "a PDF document", "export its table as CSV"),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the data with git lfs pull"),
    # The old format of torch.save is a pickle too, and starts with a number of its own.
    (
        rb"(?s)\x80[\x02-\x05](?!.{0,16}\x6c\xfc\x9c\x46\xf9)",
        "a pickle, and loading that could run code",
        "if you trust it, " + _load("pickle or joblib"),
    ),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
]
# These are told from decoded text, since they come in any encoding.
_TEXTS = [
    (
        r"""\{\s*["']|\{\n|\[\s*[\[{]|\[\n|\[(\s*-?[\d.e+-]+,){2}""",
        "JSON or JSON lines",
        _load("pandas.read_json"),
    ),
    (r"(?i)<!doctype|<html|<\?xml", "XML or a web page", "pass a table, such as CSV"),
]
# A member of a zip archive that tells its kind.
_MEMBERS = {
    "content.xml": ("an OpenDocument (ods) file", "save it as xlsx or CSV"),
    "xl/workbook.bin": ("a binary Excel (xlsb) file", "save it as xlsx or CSV"),
    "Index/Document.iwa": ("a Numbers file", "export it as xlsx or CSV"),
    "word/document.xml": ("a Word document", "export its table as CSV"),
}


def refuse_by_signature(path: str, start: bytes) -> None:
    for signature, kind, way_out in _SIGNATURES:
        if re.match(signature, start):
            raise ValueError(f"{path} is {kind}; {way_out}")


def refuse_by_text(path: str, head: list[str]) -> None:
    start = "".join(line[:200] for line in head[:5]).lstrip()
    for pattern, kind, way_out in _TEXTS:
        if re.match(pattern, start):
            raise ValueError(f"{path} looks like {kind}; {way_out}")


def zip_refusal(path: str, members: Collection[str]) -> ValueError:
    for member, (kind, way_out) in _MEMBERS.items():
        if member in members:
            return ValueError(f"{path} is {kind}; {way_out}")
    return ValueError(f"{path} is a zip archive, but not npz, .pt or xlsx; {_UNPACK}")

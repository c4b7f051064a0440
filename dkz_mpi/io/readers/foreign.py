"""Formats that are not read, but that deserve a name and advice in place of "damaged"."""

from __future__ import annotations

import re

from dkz_mpi.errors import InputError

_CONVERT = "save it as Parquet, .npy or CSV"
_UNPACK = "unpack it, or pipe it in"
_BINARY = rb"(?=.*[\0-\x08])"  # a header in text may start with the same letters
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old or an encrypted Excel workbook; save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded; use numpy.save",
    _BINARY + rb"PARE": "an encrypted Parquet file; save it without a key",
    _BINARY + rb"(?:ARROW1|FEA1)": f"a Feather or Arrow file; {_CONVERT}",
    _BINARY + rb"ORC": f"an ORC file; {_CONVERT}",
    rb"PK\x03\x04.{26}mimetype.{0,40}opendocument": "an OpenDocument file; save it as .xlsx or CSV",
    rb"Obj\x01": f"an Avro file; {_CONVERT}",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"CDF[\x01\x02\x05]": "in netCDF's classic format; convert it with nccopy -k nc4",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it with h4toh5",
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": "an R data file; use write.csv or Matrix::writeMM",
    rb"<stata_dta>": "a Stata file; export it as CSV",
    rb"\$FL[23]@": "an SPSS file; export it as CSV",
    rb"\0{12}\xc2\xea\x81\x60": "a SAS file; export it as CSV",
    rb'.{4}\0{4}\{"': "a safetensors file; use numpy.save",
    rb"SIMPLE  = {20}T": "a FITS file; save its array as .npy",
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]": "an image; save its pixels as .npy",
    rb"%PDF-": "a PDF document, not a matrix",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4; {_UNPACK}",
    rb"\x1f\x9d": f"a .Z file; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a\x07": "a 7-Zip or RAR archive; unpack it",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"\s*<(?i:!doctype|html|\?xml)": "a web page or XML, not a matrix",
    rb"(?:#.*?)?# name: [^\n]*\n# type: ": "in Octave's text format; write it with save -v7",
    rb"(?:Mat|Vec) Object:": "PETSc's ASCII output; write it with a binary viewer",
}


def refuse_foreign(path: str, start: bytes) -> None:
    """Raise `InputError` if a file starts as one of these formats does."""
    for signature, what in _SIGNATURES.items():
        if re.match(signature, start, re.S):
            raise InputError(f"{path}: is {what}")

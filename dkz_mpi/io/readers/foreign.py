"""Formats that are not read, but that deserve a name and advice in place of "damaged"."""

from __future__ import annotations

import re

from dkz_mpi.errors import InputError

_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old or an encrypted Excel workbook; save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetype.{0,40}opendocument": "an OpenDocument file; save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded; use numpy.save",
    rb"ARROW1\0": "a Feather or Arrow file; save it as Parquet",
    rb"CDF[\x01\x02\x05]": "in netCDF's classic format; convert it with nccopy -k nc4",
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": "an R data file; use write.csv or Matrix::writeMM",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or pipe it in",
    rb"%PDF-|SIMPLE  = {20}T": "a PDF document or a FITS file; save its numbers as CSV or .npy",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"\s*<(?i:!doctype|html|\?xml)": "a web page or XML, not a matrix",
    rb'\s*(?:\[\s*[\[{]|\{\s*\n|\{"[^\n]*[\[{]|\{"[^\n]*\s*\{")': "JSON; save it as CSV",
    rb"(?:#.*?)?# name: [^\n]*\n# type: ": "in Octave's text format; write it with save -v7",
    rb"(?:Mat|Vec) Object:": "PETSc's ASCII output; write it with a binary viewer",
}


def refuse_foreign(path: str, start: bytes) -> None:
    """Raise `InputError` if a file starts as one of these formats does."""
    for signature, what in _SIGNATURES.items():
        if re.match(signature, start, re.S):
            raise InputError(f"{path}: is {what}")

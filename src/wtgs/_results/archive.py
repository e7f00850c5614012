"""A file of plain arrays under a JSON header: written whole or not at all, and read with checks."""

import json
import os
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "wtgs.summary"
VERSION = 3
_HEADER = "header.json"


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write beside `path`, and take its place only once all is on the disk."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    path = path.resolve()  # a link keeps pointing to the file
    text = json.dumps({"format": FORMAT, "version": VERSION, "arrays": list(arrays), **header})
    partial = path.with_name(f".wtgs-{secrets.token_hex(8)}.tmp")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_HEADER, text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file:
        start = file.read(30 + len(_HEADER))
        # A zip file starts with its first member's name, so even a truncated one is recognised.
        ours = start.endswith(_HEADER.encode())
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                if ours and header["version"] <= VERSION:
                    return header, {name: _array(archive, name) for name in header["arrays"]}
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have several kinds
            raise (damaged(path, error) if ours else _foreign(path)) from error
    if not ours:
        raise _foreign(path)
    raise ValueError(
        f"{path} has version {header['version']} of the summary format, and this wtgs reads up to "
        f"version {VERSION}. It was written by a newer wtgs: upgrade to load it."
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        # The checksum is tested at a member's end, and must hold before its shape is believed.
        while member.read(1 << 22):
            pass
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged or incomplete ({type(error).__name__}: {error}). Restore it from a "
        "copy, or save the summary again."
    )


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a wtgs summary, or is damaged beyond recognition. wtgs.load reads only "
        "the files that summary.save writes."
    )

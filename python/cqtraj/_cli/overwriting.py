"""Decides whether a command may replace a file: without --force, only its own earlier output."""

import csv
import hashlib
import io
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._errors import InputError

#: A picture's metadata holds this stamp, in which the zeros are replaced by a checksum of the picture.
_BLANK_STAMP = "cqtraj, sha256 " + "0" * 64
_STAMP = re.compile(rb"cqtraj, sha256 ([0-9a-f]{64})")
_PNG_CHUNK = b"tEXtSoftware\0"
#: How Matplotlib passes text to each kind of picture. Any other kind cannot be recognised later.
_STAMP_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": _BLANK_STAMP}},
    **{kind: {"metadata": {"Creator": _BLANK_STAMP}} for kind in ("pdf", "svg", "ps", "eps")},
    **{kind: {"pil_kwargs": {"comment": _BLANK_STAMP}} for kind in ("jpg", "jpeg")},
    **{kind: {"pil_kwargs": {"description": _BLANK_STAMP}} for kind in ("tif", "tiff")},
}
#: In bytes. No picture of ours comes near this, and a larger file is not read to find that out.
_LARGEST_PICTURE = 2**28

_HEADING = re.compile(
    r"(re_|im_)?(time|frequency|spectrum|weight|stderr|error|row|column"
    r"|(from|to|mean|var|stderr|error|varerr|bias|cond|corr|correrr|outside|outerr|stat|cumulants|cumerr|gradient|graderr)_.+)",
    re.DOTALL,
)
#: Every exported table has one of these. A user's own table of time and weight has none.
_TELLING_HEADING = re.compile(r"(var|stat_var|cumerr|stat_cumerr|from|correrr|cond_var)_|spectrum")
#: As Python writes floats and indices, and as the csv module ends lines. A spreadsheet saves either otherwise.
_EXPORTED_ROW = re.compile(r"(-?([0-9]+(\.[0-9]+)?(e[+-][0-9]+)?|inf|nan)(,|\r\n\Z))+")
#: In characters: more than the headings of the most variables that a model may have.
_LONGEST_LINE = 2**24


def check_may_replace(path: Path, force: bool, is_own: Callable[[Path], bool], what_else: str) -> None:
    """`what_else` describes a file of which `is_own` is false. An empty file holds nothing that could be lost."""
    if not force and path.is_file() and path.stat().st_size and not is_own(path):
        raise InputError(f"{path} exists, and {what_else}; use --force to overwrite it")


def _checksum(picture: bytes, stamp: re.Match[bytes]) -> bytes:
    """Of all but the stamp's digits and the next four bytes, which in a PNG file are a checksum of the stamp."""
    return hashlib.sha256(picture[: stamp.start(1)] + picture[stamp.end() + 4 :]).hexdigest().encode()


def stamped_picture(figure: Any, kind: str) -> bytes:
    """The file of a Matplotlib figure, with a checksum by which `is_unedited_picture` recognises it."""
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=200, **_STAMP_OPTIONS.get(kind, {}))
    picture = bytearray(original := buffer.getvalue())
    if stamp := _STAMP.search(original):
        picture[stamp.start(1) : stamp.end()] = _checksum(original, stamp)
        if kind == "png":
            chunk = _PNG_CHUNK + picture[stamp.start() : stamp.end()]
            picture[stamp.end() : stamp.end() + 4] = zlib.crc32(chunk).to_bytes(4, "big")
    return bytes(picture)


def is_unedited_picture(path: Path) -> bool:
    picture = path.read_bytes() if path.stat().st_size <= _LARGEST_PICTURE else b""
    stamp = _STAMP.search(picture)
    return stamp is not None and stamp[1] == _checksum(picture, stamp)


def is_exported_table(path: Path) -> bool:
    """A CSV file has no place for a stamp, so it is recognised by its headings and by the form of its rows."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = iter(lambda: file.readline(_LONGEST_LINE), "")
        try:
            headings = next(csv.reader([next(lines, "")]), [])
        except csv.Error:
            return False
        return (
            all(map(_HEADING.fullmatch, headings))
            and any(map(_TELLING_HEADING.match, headings))
            and all(line.count(",") == len(headings) - 1 and _EXPORTED_ROW.fullmatch(line) for line in lines)
        )

"""Reads text, and TOML in it, however an editor saved it."""

import codecs
import io
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError

MAX_BYTES = 16 * 2**20

#: UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD_PROCESSOR = {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "–": "-"}


def read_bytes(path: Path, limit: int, advice: str) -> bytes:
    """In pieces, because one read up to the limit would reserve that much memory."""
    data = io.BytesIO()
    with path.open("rb") as file:
        while data.write(file.read(io.DEFAULT_BUFFER_SIZE)):
            if data.tell() > limit:
                raise InputError(f"it is larger than the limit of {limit // 2**20} MiB; {advice}")
    return data.getvalue()


def lines_of(data: bytes) -> Iterator[str]:
    """What cannot be decoded becomes U+FFFD, which does no harm in a comment."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for line in io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace"):
        yield line.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    strange = [character for character in line.partition("#")[0] if character in _WORD_PROCESSOR]
    hint = (
        f"; write {_WORD_PROCESSOR[strange[0]]} for {strange[0]}"
        if strange
        else "; save the file as UTF-8"
        if "\ufffd" in line
        else ""
    )
    return f"not valid TOML: {error}{f' in {line[:80]!r}' if line else ''}{hint}"


def parse_toml(data: bytes) -> dict[str, Any]:
    text = "".join(lines_of(data))
    try:
        table = tomllib.loads(text)
        undecoded = "\ufffd" in repr(table)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(error, text)) from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: it nests too deeply, or has a number with thousands of digits") from None
    if undecoded:
        line = next((n for n, line in enumerate(text.split("\n"), 1) if "\ufffd" in line.partition("#")[0]), "?")
        raise InputError(f"line {line} has a character in an unknown encoding; save the file as UTF-8")
    return table


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_bytes(path, MAX_BYTES, "put large matrices in .npy or .npz files"))

"""Reads text, and TOML in it, however an editor saved it."""

import io
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from .._errors import InputError, printable

MAX_BYTES = 16 * 2**20

_WORD_PROCESSOR = {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "–": "-", "\xa0": " "}


def read_bytes(path: Path, limit: int, advice: str) -> bytes:
    """In pieces, because one read up to the limit would reserve that much memory."""
    data = io.BytesIO()
    try:
        with path.open("rb") as file:
            while data.write(file.read(io.DEFAULT_BUFFER_SIZE)):
                if data.tell() > limit:
                    raise InputError(f"it is larger than the limit of {limit // 2**20} MiB; {advice}")
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    return data.getvalue()


def text_of(data: bytes) -> io.TextIOWrapper:
    """UTF-8, UTF-16 or UTF-32, told apart as for JSON. Other bytes become U+FFFD, which does no harm in a comment."""
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors="replace")


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip(" \t") if place else ""
    strange = [character for character in line.partition("#")[0] if character in _WORD_PROCESSOR]
    hint = (
        f"; write {_WORD_PROCESSOR[strange[0]].strip() or 'a plain space'} for {printable(strange[0])}"
        if strange
        else "; save the file as UTF-8"
        if "\ufffd" in line
        else ""
    )
    return f"not valid TOML: {error}{f' in {line[:80]!r}' if line else ''}{hint}"


def parse_toml(data: bytes) -> dict[str, Any]:
    text = text_of(data).read()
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

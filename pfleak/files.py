"""Writing files whole or not at all, and reading back text and its format version."""

import codecs
import errno
import json
import os
import re
import secrets
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pfleak.errors import PfleakError, SettingError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once the block ends without an error."""
    path = os.path.expanduser(path)
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device, such as /dev/stdout, must be written to and never replaced.
            yield Path(path)
            return
        target = Path(os.path.realpath(path))
        # The draft keeps the suffixes, from which writers choose a format.
        draft = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
        try:
            yield draft
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        remedy = "Give a file in a folder that exists and that you may write to."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "The disk is full, or its quota is. Free some space, or write elsewhere."
        raise SettingError(f"{path}: cannot be written: {error.strerror or error}. {remedy}") from None


def write_text(path: str | os.PathLike[str], text: str | Iterable[str]) -> None:
    """Write UTF-8 text, or its pieces, atomically."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.writelines([text] if isinstance(text, str) else text)


def decoded(raw: bytes) -> str:
    """Text in UTF-8, or in UTF-16 if a byte-order mark says so. Raises UnicodeDecodeError."""
    return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")


def decoded_or_windows(raw: bytes) -> str:
    """As `decoded`, or else in the code page in which Windows programs save Western text."""
    try:
        return decoded(raw)
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def parse_toml(raw: bytes) -> dict[str, Any]:
    """A TOML file's content, with any line ends. Raises UnicodeDecodeError or TOMLDecodeError."""
    return tomllib.loads(re.sub(r"\r+\n?", "\n", decoded(raw)))


def require_format_version(
    version: object, known: int, error_type: type[PfleakError], path: object = None
) -> None:
    """Refuse what another release wrote. Without a `path`, the caller names the file."""
    if version != known:
        place = "" if path is None else f"{path}: "
        raise error_type(f"{place}format_version {version!r} is unknown to this pfleak. Upgrade pfleak.")


def claim_folder(manifest: Path, kind: str, version: int, refusal: str) -> None:
    """Mark a new or empty folder as a `kind` with its `manifest`. One of another kind raises `refusal`."""
    manifest.parent.mkdir(parents=True, exist_ok=True)
    if all(entry.name.startswith(".") for entry in manifest.parent.iterdir()):
        write_text(manifest, json.dumps({"format": kind, "format_version": version}) + "\n")
    read_manifest(manifest, kind, version, refusal)


def read_manifest(path: Path, kind: str, version: int, refusal: str) -> dict[str, Any]:
    """The JSON that marks an output as a `kind`, up to this `version`. Anything else raises `refusal`."""
    content = None
    with suppress(FileNotFoundError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
    if not isinstance(content, dict) or content.get("format") != kind:
        raise SettingError(refusal)
    if content.get("format_version") not in range(1, version):
        require_format_version(content.get("format_version"), version, SettingError, path)
    return content

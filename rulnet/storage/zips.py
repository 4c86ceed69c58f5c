"""A zip archive as the bytes of its members."""

import io
import zipfile
import zlib
from collections.abc import Mapping

#: Each member's content, by its name.
Members = dict[str, bytes]
#: What unzipping and parsing raise at bytes that are damaged, or are something else.
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError)


def zipped(members: Mapping[str, bytes]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def unzipped(content: bytes) -> Members:
    """The members, each checked against its checksum."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}

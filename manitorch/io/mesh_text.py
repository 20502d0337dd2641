"""The text of a mesh file, however it was encoded."""

import codecs


def without_utf16(data: bytes) -> bytes:
    """UTF-16 text as UTF-8, and any other data unchanged."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data


def text_lines(data: bytes) -> list[str]:
    """The non-empty lines without comments. Only names may be non-ASCII, and they are unused."""
    data = without_utf16(data).replace(codecs.BOM_UTF8, b"")
    data = data.replace(b"\xc2\xa0", b" ").rstrip(b"\0\x1a")
    stripped = (line.partition(b"#")[0].strip() for line in data.splitlines())
    return [line.decode("ascii", "replace") for line in stripped if line]

"""The text of a mesh file, however it was encoded."""

import codecs


def without_utf16(data: bytes) -> bytes:
    """UTF-16 text as UTF-8, and any other data unchanged."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data


def text_lines(data: bytes, name_keywords: tuple[bytes, ...] = ()) -> list[str]:
    """The non-empty lines, as ASCII without comments.

    A line that starts with one of ``name_keywords`` is kept whole, as a name may hold anything.
    """
    data = without_utf16(data).replace(codecs.BOM_UTF8, b"")
    data = data.replace(b"\xc2\xa0", b" ").rstrip(b"\0\x1a")
    lines = []
    for line in data.splitlines():
        content = line.partition(b"#")[0].strip()
        if name_keywords and content.startswith(name_keywords):
            lines.append(decode_name(line.strip()))
        elif content:
            lines.append(content.decode("ascii", "replace"))
    return lines


def decode_name(name: bytes) -> str:
    """A name in UTF-8, or else in the encoding of Western Windows."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", "replace")


def split_keyword(line: str) -> tuple[str, str]:
    """The first word of a line, and the rest."""
    keyword, rest, *_ = *line.split(maxsplit=1), "", ""
    return keyword, rest


def without_comment(name: str) -> str:
    return name.partition("#")[0].strip()

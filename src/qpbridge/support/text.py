"""Decoding of text files as people save them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

# Windows-1252 is Latin-1 with printable characters in place of most of its control codes.
_WINDOWS = {k: c for k in range(0x80, 0xA0) if (c := bytes([k]).decode("cp1252", "ignore"))}


def decode(data: bytes) -> str:
    """Return the text, with plain line ends. Raises `UnicodeError` for a broken Unicode file.

    Keywords and numbers are ASCII in every format that we read, so guessing a legacy code page
    wrongly can change only comments and names.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        text = data.decode("latin-1").translate(_WINDOWS)
    # DOS ends a text with Ctrl-Z.
    return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")

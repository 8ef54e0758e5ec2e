"""The ways in which editors save the same text."""

import codecs

SAVED_FORMS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text,
    "CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "UTF-16LE": lambda text: codecs.BOM_UTF16_LE + text.decode().encode("utf-16-le"),
    "UTF-16BE": lambda text: codecs.BOM_UTF16_BE + text.decode().encode("utf-16-be"),
    "trailing blanks": lambda text: text.replace(b"\n", b" \t\n"),
    "no final newline": lambda text: text.removesuffix(b"\n"),
}

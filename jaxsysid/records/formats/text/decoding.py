"""From a file's bytes to UTF-8 with plain line ends."""

import codecs
import re

_FOREIGN = {
    b"PK\x03\x04": "a zip archive, such as an .xlsx or .npz file",
    b"\xd0\xcf\x11\xe0": "an old Excel file; save it as .xlsx",
    b"MATLAB ": "a .mat file",
    b"\x93NUMPY": "an .npy file",
    b"TDSm": "a .tdms file",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b": "compressed by gzip",
    b"%PDF": "a PDF",
}
_LOOK_ALIKES = {
    "\u2212": "-",
    "\xa0": " ",
    "\u202f": " ",
    "\u2009": " ",
    "\ufeff": "",
    "\u200b": "",
    "（": "(",
    "）": ")",
}
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
GUESSED = "cp1252"


def _encoding(raw: bytes) -> str:
    """By the byte-order mark; else UTF-8; else the Western Windows code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (raw[start:4000:2].count(0) for start in (0, 1))
    if max(even, odd) > 4 * min(even, odd) + min(len(raw), 4000) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        return "ascii" if raw.isascii() else raw.decode() and "utf-8"
    except UnicodeDecodeError:
        return GUESSED


def as_utf8(raw: bytes, encoding: str | None = None) -> tuple[bytes, str]:
    """With the encoding that it had. Lines end in LF or CR LF."""
    for signature, kind in _FOREIGN.items():
        if raw.startswith(signature) and (signature != b"MATLAB " or b"MAT-file" in raw[:30]):
            raise ValueError(f"This is not a text file: it is {kind}.")
    found = encoding or _encoding(raw)
    if encoding or found != "ascii":
        try:
            text = raw.decode(found, errors="strict" if encoding or found != GUESSED else "replace")
        except LookupError:
            raise ValueError(f"Unknown encoding {found!r}. Examples are 'utf-8', 'cp1251' and 'shift_jis'.") from None
        except UnicodeError:
            raise ValueError(f"This is not text in the encoding {found}, or it is cut short.") from None
        for odd, plain in _LOOK_ALIKES.items():
            text = text.replace(odd, plain)
        raw = text.encode(errors="replace")
    raw = raw.rstrip(b"\0\x1a")
    if b"\0" in raw or len(_CONTROLS.findall(raw[:4000])) > 4:
        raise ValueError("This is not a text file, or it is damaged: it holds binary data.")
    if b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n"):
        raw = re.sub(rb"\r*\n|\r", b"\n", raw)
    return raw, found


def decode(raw: bytes, encoding: str | None = None) -> str:
    return as_utf8(raw, encoding)[0].decode()

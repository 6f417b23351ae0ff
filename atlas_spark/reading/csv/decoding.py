"""Works out a text file's encoding."""

import codecs
import re

from atlas_spark import limits
from atlas_spark.errors import InputError

WESTERN = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_UTF8_PAIR = re.compile(rb"[\xc2-\xe2][\x80-\xbf]")
# Western words have an accent here and there. Other scripts, misread as Western, have little else.
_NOT_WESTERN = re.compile("[^\\x00-\\x7f\xa0]{4}|\ufffd|[A-Za-z][\xa3\xa5\xb9\xb3\xbf\xb1\x83\u0192][a-z]")


def find_encoding(content: bytes, given: str | None, source_name: str) -> str:
    """Detect a text file's encoding from its bytes.

    A byte order mark, or valid UTF-8, wins over `given`, which may be meant for another of the run's files.
    """
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if start.count(0) > len(start) // 4:
        order = "le" if start[1::2].count(0) > start[::2].count(0) else "be"
        return f"utf-{32 if start.count(0) > 0.6 * len(start) else 16}-{order}"
    if len(_CONTROL.findall(start)) > 2 + len(start) // 50:
        raise InputError(f"{source_name} is not a CSV, Excel or Parquet file. Save it as one of those.")
    code_page = given if given and not given.startswith(("utf-8", "utf-16", "utf-32")) else None
    if content.isascii():
        return code_page or "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(content)
    damaged = text.count("\ufffd") - content.count("\ufffd".encode())
    if code_page:
        return code_page if damaged else "utf-8"
    if given or damaged <= len(text) - len(text.encode("ascii", "ignore")) - damaged:
        return "utf-8"
    return _code_page(content, source_name)


def decode(content: bytes, encoding: str) -> str:
    """Decode bytes to text, with every line ending turned into a line feed.

    What cannot be decoded becomes U+FFFD, and later a bad row.
    """
    if encoding == WESTERN and _UTF8_PAIR.search(content):
        # Joined exports may differ, and one name must not come out in two spellings.
        text = "".join(map(_utf8_or_western, content.splitlines(keepends=True)))
    else:
        text = content.decode(encoding, "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _utf8_or_western(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(WESTERN, "replace")


def _code_page(content: bytes, source_name: str) -> str:
    first = re.search(rb"[\x80-\xff]", content)
    start = content.rfind(b"\n", 0, first.start()) + 1 if first else 0
    lines = content[start : start + limits.HEAD_BYTES].splitlines()
    unusual = b"\n".join(line for line in lines if not line.isascii())
    if not _NOT_WESTERN.search("\n".join(map(_utf8_or_western, unusual.splitlines()))):
        return WESTERN
    from charset_normalizer import from_bytes

    # Short cells give a detector too little to be sure, so its best guess is offered and not applied.
    guess = from_bytes(unusual[:20_000]).best()
    line = content.count(b"\n", 0, start) + 1
    raise InputError(
        f"{source_name}, line {line}: the text is neither UTF-8 nor Western European. Save the file as "
        f"UTF-8, or pass --encoding{f' (perhaps {guess.encoding})' if guess else ''}."
    )

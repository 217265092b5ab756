import codecs

import pytest

from simstudy.errors import InputError
from simstudy.files.text import decode

TEXT = "site,dose\nZürich,1.5\nGenève – sud,2\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_every_usual_encoding_gives_the_same_text(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "f") == TEXT


def test_one_windows_byte_does_not_spoil_a_utf8_file():
    assert decode("Zürich ".encode() + "Genève".encode("cp1252"), "f") == "Zürich Genève"


@pytest.mark.parametrize(("word", "encoding"), [("方法名称", "gbk"), ("Метод", "cp1251")])
def test_another_code_page_is_refused_with_its_line(word, encoding):
    with pytest.raises(InputError, match=r"f:2: .*UTF-8"):
        decode(f"a\n{word}\n".encode(encoding), "f")


@pytest.mark.parametrize("data", [bytes(range(128)), codecs.BOM_UTF16_LE + b"a\0b"])
def test_what_is_not_text_is_refused(data):
    with pytest.raises(InputError, match="not text"):
        decode(data, "f")

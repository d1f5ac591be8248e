import pytest

from gold_seg.errors import UserError
from gold_seg.streams.text_files import read_text

TEXTS = ["été\n", "città\n", "5,Fußgänger,person\n", "a;Dämmerung\nb;forêt – 5 €\n", "clé,À côté\n", "a\n"]
MARK = "\ufeff"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-8"), ("", "cp1252"), *((MARK, f"utf-{form}") for form in ("8", "16-le", "16-be", "32-le", "32-be"))],
)
def test_short_texts_read_as_they_were_typed(tmp_path, mark, encoding, line_end):
    for text in TEXTS:
        (tmp_path / "a").write_bytes((mark + text.replace("\n", line_end)).encode(encoding))
        assert read_text(tmp_path / "a") == text


@pytest.mark.parametrize(("data", "warned"), [("ночь".encode("cp1251"), True), ("ночь".encode(), False), (b"", False)])
def test_a_code_page_is_never_assumed_in_silence(tmp_path, caplog, data, warned):
    (tmp_path / "a").write_bytes(data)
    read_text(tmp_path / "a")
    assert bool(caplog.records) == warned


@pytest.mark.parametrize(
    ("data", "cause"), [("day".encode("utf-16-le"), "byte-order mark"), (b"a" * 11, "larger than"), (None, "No such")]
)
def test_what_cannot_be_read_is_named_with_its_cause(tmp_path, data, cause):
    if data:
        (tmp_path / "a.csv").write_bytes(data)
    with pytest.raises(UserError, match=rf"The class map .*a\.csv .*{cause}"):
        read_text(tmp_path / "a.csv", "class map", max_bytes=10)

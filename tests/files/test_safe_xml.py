import pytest

import casadi_fim as cf
from casadi_fim.files import safe_xml
from casadi_fim.files.safe_xml import checked_xml, read_xml

LAUGHS = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'<!DOCTYPE a [<!ENTITY e0 "ha">{LAUGHS}]><a>&e11;</a>', "entities"),
        ('<!DOCTYPE a [<!ENTITY other SYSTEM "other.txt">]><a>&other;</a>', "entities"),
        ('<!DOCTYPE a SYSTEM "other.dtd"><a/>', "other files"),
        ("<a>" * 100_000 + "</a>" * 100_000, "nested more than 200"),
        ("<a>\n<b>\n</a>", "line 3.*mismatched tag"),
        ("", "no element"),
    ],
    ids=["laughs", "external entity", "external definition", "deep", "broken", "empty"],
)
def test_tricks_and_damage_are_refused(text, cause, encoding, tmp_path):
    (tmp_path / "a.xml").write_text(text, encoding=encoding)
    with pytest.raises(cf.FimError, match=cause):
        checked_xml(tmp_path / "a.xml")


@pytest.mark.parametrize(("limit", "cause"), [("MAX_BYTES", "over the limit"), ("MAX_ELEMENTS", "more than 10 ")])
def test_size_is_bounded(limit, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(safe_xml, limit, 10)
    (tmp_path / "a.xml").write_text(f"<a>{'<b/>' * 10}</a>")
    with pytest.raises(cf.FimError, match=cause):
        checked_xml(tmp_path / "a.xml")


@pytest.mark.parametrize(
    ("saved", "declared"),
    [
        ("utf-8-sig", "utf-8"),
        ("utf-16", "utf-8"),
        ("utf-16-be", "UTF-16"),
        ("utf-32", "utf-8"),
        ("utf-8", "UTF-16"),
        ("cp1251", "windows-1251"),
        ("shift_jis", "Shift_JIS"),
    ],
)
def test_any_encoding_is_read(saved, declared, tmp_path):
    text = f'<?xml version="1.0" encoding="{declared}"?>\n<!DOCTYPE a><a name="рука &amp; co"/>'
    (tmp_path / "a.xml").write_text(text, encoding=saved)
    assert read_xml(tmp_path / "a.xml").get("name") == "рука & co"


def test_an_undeclared_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.xml").write_text('<a>\n<b name="épaule"/></a>', encoding="cp1252")
    with pytest.raises(cf.FimError, match=r"line 2.*UTF-8"):
        read_xml(tmp_path / "a.xml")


@pytest.mark.parametrize("page", ["cp1251", "gbk", "cp932"])
def test_a_comment_may_be_in_any_code_page(page, tmp_path):
    (tmp_path / "a.xml").write_bytes("<!-- плечо -->".encode(page) + '<a name="é"/>'.encode())
    assert read_xml(tmp_path / "a.xml").get("name") == "é"

"""Changing attributes in an XML file, with every other byte left as it was.

A parser keeps neither comments nor quotes, spaces and line ends. So the tags are found in the text itself, which is
known to be well formed: the n-th start tag is the parser's n-th element.
"""

import re
from xml.etree.ElementTree import Element

# Latin-1 keeps the bytes of any encoding that extends ASCII, and only ASCII is added.
_CODECS = ("latin-1", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_ATTRIBUTE = re.compile(r"""\s+([^\s=]+)\s*=\s*("[^"]*"|'[^']*')""", re.ASCII)
_MARKUP = re.compile(
    rf"<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>|<(?P<tag>[^\s/>!]+)(?P<attributes>(?:{_ATTRIBUTE.pattern})*)\s*(?P<end>/?>)",
    re.ASCII | re.DOTALL,
)
_INDENT = re.compile(r"[ \t]*(\r\n|\r|\n)\s*?([ \t]*)(?=\S)", re.ASCII)


class XmlText:
    """The bytes `data`, which were parsed as `root`. What is written into them must need no escaping."""

    def __init__(self, data: bytes, root: Element) -> None:
        self._codec = next(codec for codec in _CODECS if f"<{root.tag}" in data.decode(codec, "replace"))
        self._text = data.decode(self._codec)
        tags = [found for found in _MARKUP.finditer(self._text) if found["tag"]]
        self._tags = dict(zip(root.iter(), tags, strict=True))
        self._edits: list[tuple[int, int, str]] = []

    def set(self, element: Element, key: str, value: str) -> None:
        start, end = self._tags[element].span("attributes")
        for found in _ATTRIBUTE.finditer(self._text, start, end):
            if found[1] == key:
                self._edits.append((found.start(2) + 1, found.end(2) - 1, value))
                return
        self._edits.append((end, end, f' {key}="{value}"'))

    def add(self, parent: Element, markup: str) -> None:
        """As the first child, on a line of its own if the present one has that. Once for a parent without children."""
        tag = self._tags[parent]
        if tag["end"] == "/>":
            self._edits.append((*tag.span("end"), f">{markup}</{tag['tag']}>"))
        else:
            indent = _INDENT.match(self._text, tag.end())
            self._edits.append((tag.end(), tag.end(), (indent[1] + indent[2] if indent else "") + markup))

    def encoded(self) -> bytes:
        parts, done = [], 0
        for start, end, text in sorted(self._edits, key=lambda edit: edit[0]):
            parts += [self._text[done:start], text]
            done = end
        return "".join([*parts, self._text[done:]]).encode(self._codec)

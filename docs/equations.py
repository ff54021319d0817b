"""An MkDocs hook that typesets equations as MathML, which browsers show without any script."""

import re
from html import unescape

from latex2mathml.converter import convert

_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_NUMBER = re.compile(r"\\tag\{(\d+)\}")


def on_page_content(html: str, **_: object) -> str:
    return _MATH.sub(_typeset, html)


def _typeset(match: re.Match[str]) -> str:
    latex = unescape(match[2])
    if match[1] == "span":
        return convert(latex)
    number = f"<span>({found[1]})</span>" if (found := _NUMBER.search(latex)) else ""
    return f'<div class="equation">{convert(_NUMBER.sub("", latex), display="block")}{number}</div>'

"""MkDocs hook: formulas become MathML, which a browser shows without a script or a web font."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# As Arithmatex marks them.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_FUNCTION = re.compile(r"<mi>([a-z]{2,})</mi>")  # The converter leaves no space around cos or ln.


def on_page_markdown(markdown: str, **_: Any) -> str:
    # Pages use math fences, because GitHub takes backslashes out of formulas between $$.
    return re.sub(r"^```math\n(.*?)^```$", r"$$\n\1$$", markdown, flags=re.DOTALL | re.MULTILINE)


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_mathml, content)


def _mathml(match: re.Match[str]) -> str:
    tag, latex = match[1], html.unescape(match[2]).strip()
    formula = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in formula:  # The converter passes on what it doesn't know.
        raise ValueError(f"This formula has an unknown command: {latex}")
    formula = _FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', formula)
    return f'<{tag} class="formula">{formula}</{tag}>'

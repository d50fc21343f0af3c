"""Any text as LaTeX that every engine compiles."""

import re
import unicodedata

from jaxmonkey.drawing import fonts

_ESCAPES = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | {symbol: "{" + symbol + "}" for symbol in "[]*"}  # after \\ these would start its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
)
# What pdfLaTeX reads with no package: ASCII, most accented Latin letters, and some punctuation.
_FOREIGN = re.compile(
    "[^ -~À-ÏÑ-Ýß-ïñ-ýÿĀ-ăĆ-ďĒ-ėĚ-ġĹĺĽľŁ-ńŇňŌ-ŕŘ-ťŨ-űŹ-žıİ°±µ·†\u2013\u2014\u2018\u2019\u201c\u201d]+"
)
_SMALL = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma"
_SMALL += " sigma tau upsilon varphi chi psi omega"
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATHS = {
    chr(first + place): "\\" + name if len(name) > 1 else name
    for first, names in ((0x3B1, _SMALL), (0x391, _CAPITALS))
    for place, name in enumerate(names.split())
} | {"≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "∞": r"\infty", "→": r"\to", "\N{MINUS SIGN}": "-"}
_MATHS |= {"²": "{}^2", "³": "{}^3"}


def text(plain: str) -> str:
    return _FOREIGN.sub(lambda run: _foreign(run[0]), " ".join(plain.split()).translate(_ESCAPES))


def number(shown: str) -> str:
    shown = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", shown)
    return "$" + shown.replace(",", "{,}").replace("inf", r"\infty") + "$"


def _foreign(letters: str) -> str:
    """The letters themselves where the document has fontspec, and the nearest that pdfLaTeX has elsewhere."""
    nearest = "".join(map(_nearest, letters))
    if all(letter in _MATHS for letter in letters):
        return nearest
    families = filter(None, (fonts.family(letter) for letter in letters if ord(letter) >= 0x250))
    font = max(families, key=lambda name: name != "DejaVu Sans", default="")
    choice = font and rf"\protect\IfFontExistsTF{{{font}}}{{\fontspec{{{font}}}}}{{}}"
    return rf"\ifdefined\fontspec{{{choice}{letters}}}\else{{{nearest}}}\fi{{}}"


def _nearest(letter: str) -> str:
    bare = unicodedata.normalize("NFD", letter)[0]  # without its accents
    if bare in _MATHS:
        return f"${_MATHS[bare]}$"
    return (bare if bare.isascii() else fonts.code_point(letter)).translate(_ESCAPES)

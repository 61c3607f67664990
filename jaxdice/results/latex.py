"""A user's label as LaTeX that needs no package, in whatever font encoding the document has."""

import re
import unicodedata

from jaxdice.core.text import plain

_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma
    sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega
    leq geq neq approx infty"""
_OF_T1 = """DH dh TH th DJ dj NG ng guillemotleft guillemotright guilsinglleft guilsinglright
    quotesinglbase quotedblbase"""
_IN_MATHS = zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈∞", _GREEK.split(), strict=True)
_ONLY_IN_T1 = zip("ÐðÞþĐđŊŋ«»‹›‚„", _OF_T1.split(), strict=True)  # and not in the default, OT1
_SPELLINGS = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: rf"\ensuremath{{\{name}}}" for mark, name in _IN_MATHS},
    **{mark: rf"\UseTextSymbol{{T1}}{{\{name}}}" for mark, name in _ONLY_IN_T1},
    **{
        mark: rf"{{\fontencoding{{T1}}\selectfont\k{{{letter}}}}}"
        for mark, letter in zip("ĄąĘęĮįǪǫŲų", "AaEeIiOoUu", strict=True)
    },
    **dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True)),  # which TeX has only as Latin
    **{mark: rf"\textsubscript{{{digit}}}" for digit, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{mark: rf"\textsuperscript{{{digit}}}" for digit, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "′": r"\ensuremath{'}",
    "−": r"\ensuremath{-}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",  # of OT1's fonts, only this one has a straight quote
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be options of the line break or the rule before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def as_latex(label: str) -> str:
    escaped = "".join(_SPELLINGS.get(x, x) for x in unicodedata.normalize("NFC", plain(label)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # or two would make a dash or a quote

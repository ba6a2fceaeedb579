"""Text, numbers and labels for plain pdflatex, with no package. No text of a user is left to act as a command."""

import itertools
import re
import unicodedata

_TEXT = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "–": "--",
    "—": "---",
    **dict(zip("‘’“”ĐÐđ", ("`", "'", "``", "''", "D", "D", "d"), strict=True)),
    **{letter: rf"\{name}{{}}" for letter, name in zip("łŁœŒıȷ", ("l", "L", "oe", "OE", "i", "j"), strict=True)},
}
_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon"
    " varphi chi psi omega epsilon vartheta phi varpi varrho Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGN_NAMES = "Delta partial nabla infty pm times cdot div leq geq neq approx to langle rangle int sum surd ell perp"
_MATHEMATICS = {
    **{
        c: "\\" + name for c, name in zip("αβγδεζηθικλμνξπρςστυφχψωϵϑϕϖϱΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True)
    },
    **{c: "\\" + name for c, name in zip("∆∂∇∞±×·÷≤≥≠≈→⟨⟩∫∑√ℓ⊥", _SIGN_NAMES.split(), strict=True)},
    # These Greek letters look like Latin ones, so LaTeX has no names for them.
    **{c: rf"\mathrm{{{latin}}}" for c, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)},
    "−": "-",
    "⁄": "/",
    "°": r"{}^\circ",
    "′": r"{}^\prime",
}
#: For each combining mark: its command in text, and in mathematics. A letter loses a mark that has none.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0326": ("c", ""),
    "\u0327": ("c", ""),
    "\u20d7": ("", "vec"),
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}


def _character(character: str) -> str:
    if character in _MATHEMATICS:
        return rf"\ensuremath{{{_MATHEMATICS[character]}}}"
    if character in _TEXT or " " <= character <= "~" or "À" <= character <= "ÿ" and character not in "Þðþ":
        return _TEXT.get(character, character)
    normalised = unicodedata.normalize("NFKC", character)  # µ becomes μ, and ℃ becomes °C
    return "?" if normalised == character else latex_text(normalised)


def _letter(cluster: str) -> str:
    """A character with the combining marks that follow it."""
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    if len(cluster) == 1 and (not marks or cluster in _MATHEMATICS or cluster <= "ÿ"):
        return _character(cluster)
    if not base.isalpha():
        return _character(base) if "\u0338" not in marks else "?"  # that stroke negates a sign
    accents = [_ACCENTS[mark] for mark in marks if mark in _ACCENTS]
    in_text = base not in _MATHEMATICS and all(command for command, _ in accents)
    result = _character(base) if in_text else _MATHEMATICS.get(base, rf"\mbox{{{_character(base)}}}")
    for command in filter(None, (accent[not in_text] for accent in accents)):
        result = rf"\{command}{{{result}}}"
    return result if in_text else rf"\ensuremath{{{result}}}"


def _script(cluster: str) -> str:
    """The command that raises or lowers a character, if it needs one."""
    return _SCRIPTS.get(unicodedata.decomposition(cluster[0]).partition(" ")[0], "")


def latex_text(text: str) -> str:
    """`text` with nothing left that LaTeX would act on. What pdflatex cannot set becomes a question mark."""
    clusters: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        clusters += [clusters.pop() + character if clusters and unicodedata.combining(character) else character]
    runs = ((script, "".join(map(_letter, run))) for script, run in itertools.groupby(clusters, _script))
    return "".join(f"{script}{{{run}}}" if script else run for script, run in runs)


def latex_value(text: str) -> str:
    """A number as mathematics, and anything else as text."""
    match = re.fullmatch(r"(-?[0-9]+\.?[0-9]*)(?:e([+-][0-9]+))?", text)
    if match is None:
        return latex_text(text)
    mantissa, exponent = match.groups()
    if exponent is None:
        return f"${mantissa}$"
    if float(mantissa) == 0:
        return "$0$"
    return "$" + ("" if mantissa == "1" else rf"{mantissa}{{\cdot}}") + f"10^{{{int(exponent)}}}$"


def latex_label(text: str) -> str:
    """A key for \\label. LaTeX cannot escape within one, so what it might act on becomes a hyphen."""
    return re.sub(r"[^A-Za-z0-9:._+-]+", "-", text)

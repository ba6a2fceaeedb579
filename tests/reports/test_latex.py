"""A user's names in LaTeX."""

import shutil

import pytest
from helpers import run

from firedrake_stokes_apost.reports.latex import latex_text

NAMES = {
    "Δp": r"\ensuremath{\Delta}p",
    "∆p": r"\ensuremath{\Delta}p",
    "τ_w": r"\ensuremath{\tau}\_w",
    "µ": r"\ensuremath{\mu}",
    "Q₁₂": r"Q\textsubscript{12}",
    "m³": r"m\textsuperscript{3}",
    "ū": r"\={u}",
    "ε̇": r"\ensuremath{\dot{\varepsilon}}",
    "entrée": "entrée",
    "Babuška": r"Babu\v{s}ka",
    "流": "?",
    "a≢b": "a?b",
    "＼input｛x｝": r"\textbackslash{}input\{x\}",
}


@pytest.mark.quick
@pytest.mark.parametrize("name", NAMES)
def test_a_name_keeps_its_letters_and_is_no_command(name):
    assert latex_text(name) == NAMES[name]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_character_compiles(tmp_path):
    characters = [chr(code) for code in (*range(0x500), *range(0x1D00, 0x2300), *range(0xFF00, 0xFF60))]
    body = "\n\n".join(latex_text(f"a{character}α{character}") for character in characters)
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8")
    result = run(["pdflatex", "-halt-on-error", "-draftmode", "t.tex"], cwd=tmp_path, input="", errors="replace")
    assert result.returncode == 0, result.stdout[-1000:]

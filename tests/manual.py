"""Runs the examples of a page, and compares what they print with what the page shows.

With STOKES_APOST_UPDATE_DOCS=1, it writes what they print and draw into the manual instead.
"""

import os
import re
import shlex
from decimal import Decimal

import matplotlib.pyplot as plt

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main

UPDATES = os.environ.get("STOKES_APOST_UPDATE_DOCS") == "1"
#: A block of code; the block of text that it prints, if one follows; and then the picture that it draws.
EXAMPLE = re.compile(
    r"^```(?P<kind>python|toml|console)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"


def is_shown_by(line, printed):
    """Whether the words agree, and each number does to one unit of its last digit. Whole numbers must be equal."""
    if re.sub(NUMBER, "#", line).split() != re.sub(NUMBER, "#", printed).split():
        return False
    pairs = zip(*(map(Decimal, re.findall(NUMBER, text)) for text in (line, printed)), strict=True)
    return all(abs(a - b) <= (Decimal(10) ** a.as_tuple().exponent if a.as_tuple().exponent else 0) for a, b in pairs)


def check_output(shown, output):
    """Every line that is shown must have been printed, in that order."""
    remaining = iter(output.splitlines())
    for line in filter(str.strip, shown.splitlines()):
        assert any(is_shown_by(line, printed) for printed in remaining), f"{line!r} is not in:\n{output}"


def run_examples(page, read_output):
    """The Python blocks run as one program. A TOML block becomes case.toml, which is run unless a command does so."""
    text = page.read_text()
    names = {}
    changes = []
    for example in EXAMPLE.finditer(text):
        code = example["code"]
        if example["kind"] == "toml":
            with open("case.toml", "w") as file:
                file.write(code)
            assert "$ stokes-apost run case.toml" in text or main(["run", "case.toml", "--overwrite"]) == 0
        elif example["kind"] == "console":
            for command, shown in re.findall(r"^\$ stokes-apost (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE):
                read_output()
                assert main(shlex.split(command, comments=True)) == 0, command
                check_output(shown, read_output())
        else:
            read_output()
            exec(code, names)
            output = re.sub(r"(?m)^step +\d+:.*\n", "", read_output())
            assert example["shown"] or "print(" not in code, f"show what this prints:\n{code}"
            if example["shown"] and UPDATES:
                changes.append((example.span("shown"), output))
            elif example["shown"]:
                check_output(example["shown"], output)
            if example["picture"]:
                assert plt.get_fignums(), f"this draws nothing:\n{code}"
                fsa.plot.save(plt.gcf(), page.parent / example["picture"] if UPDATES else "picture.png")
            plt.close("all")
    for (start, end), output in reversed(changes):
        text = text[:start] + output + text[end:]
    if changes:
        page.write_text(text)

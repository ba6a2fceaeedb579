"""What readers see of the code's names: each term's symbol, words and colour, and the estimators' authors."""

import re
import zlib
from collections.abc import Iterable, Mapping

#: name -> (subscript of η, words, colour), in the order in which they are listed and stacked.
_TERMS = {
    "res": ("res", "cell residual", "#0072b2"),
    "momentum": ("mom", "momentum residual", "#332288"),
    "divergence": ("div", "divergence", "#661100"),
    "nor": ("nor", "normal derivative's jump", "#e69f00"),
    "tan": ("tan", "tangential derivative's jump", "#009e73"),
    "tan_delta": (r"tan,\Delta", "Laplacian's jump", "#56b4e9"),
    "sta": ("sta", "velocity's jump", "#d55e00"),
    "osc": ("osc", "data oscillation", "#cc79a7"),
    "residual": ("R", "equilibrated residual", "#44aa99"),
    "nonconformity": ("NC", "nonconformity", "#ddcc77"),
    "boundary_data": ("BD", "boundary data", "#117733"),
    "oscillation": ("O", "data oscillation", "#aa4499"),
}
_SPARE_COLOURS = ("#999933", "#882255", "#bbbbbb", "#8c564b", "#f0e442", "#aaaaff", "#000000")
_ESTIMATORS = {"babuska-suri": "Babuška–Suri", "nedelec": "Nédélec"}


def term_names(rows: Iterable[Mapping[str, float]]) -> list[str]:
    """The terms that any row has, always in the same order."""
    found = {name for row in rows for name in row}
    return [name for name in _TERMS if name in found] + sorted(found - _TERMS.keys())


def term_symbol(name: str) -> str:
    """The term's symbol, in mathematics that both LaTeX and matplotlib can set."""
    subscript = _TERMS[name][0] if name in _TERMS else re.sub("[^A-Za-z0-9]+", ",", name) or "?"
    return rf"$\eta_{{\mathrm{{{subscript}}}}}$"


def term_words(name: str) -> str:
    return _TERMS[name][1] if name in _TERMS else name.replace("_", " ")


def term_colour(name: str) -> str:
    """The term's colour. It depends on the name alone, so it is the same in every chart."""
    return _TERMS[name][2] if name in _TERMS else _SPARE_COLOURS[zlib.crc32(name.encode()) % len(_SPARE_COLOURS)]


def estimator_words(name: str) -> str:
    return _ESTIMATORS.get(name, name)

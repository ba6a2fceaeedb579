"""The parts of an HTML page that is one file, and needs no network. All the text that they are given is escaped."""

import base64
from collections.abc import Iterable, Mapping
from html import escape

#: The browser may load nothing and run nothing, whatever a user's names hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
body { color: #1a1a1a; background: white; overflow-wrap: anywhere }
h1 { line-height: 1.2 } h2 { margin-top: 2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; overflow-wrap: normal; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top; text-align: left }
caption { text-align: left; padding: .3rem 0; color: #555 }
.wide, details { overflow-x: auto; margin: 1rem 0 } .wide td, .wide th { white-space: nowrap }
details table { font-size: 12px; white-space: nowrap } details th, details td { text-align: right }
summary { cursor: pointer }
.yes { color: #0a6b2d } .no { color: #b00020 } .aside, figcaption { color: #555 }
.gallery { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 0 2rem }
figure { margin: 1rem 0; break-inside: avoid } img { max-width: 100%; max-height: 30rem }
"""


def text(tag: str, words: str, style: str = "") -> str:
    """An element that holds these words, and has the class `style`."""
    return f'<{tag} class="{style}">{escape(words)}</{tag}>' if style else f"<{tag}>{escape(words)}</{tag}>"


def figure(png: bytes, caption: str) -> str:
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return f"<figure>{image}{text('figcaption', caption)}</figure>"


def block(style: str, parts: Iterable[str]) -> str:
    """HTML in a box of this class: "wide" for a table that may have to scroll, or "gallery" for figures."""
    return "\n".join([f'<div class="{style}">', *parts, "</div>"])


def document(title: str, parts: Iterable[str], versions: Mapping[str, str], style: str = "") -> str:
    """The page with this heading and these parts, which are HTML. It ends with the packages' versions."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width">',
            f"{text('title', title)}<style>{_STYLE}{style}</style></head><body>",
            text("h1", title),
            *filter(None, parts),
            text("h2", "Versions"),
            text("p", ", ".join(f"{name} {version}" for name, version in versions.items())),
            "</body></html>\n",
        ]
    )

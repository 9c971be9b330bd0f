"""The frame of a report. Every string here is HTML, except the argument of `text` and the page's title."""

import html
import unicodedata
from collections.abc import Iterable, Sequence

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Persian and emoji need them, and they reorder nothing

_STYLE = """
:root{color-scheme:light dark;--page:#f5f6f8;--card:#fff;--ink:#1b2230;--faint:#5b6575;--rule:#e0e4ea;
--blue:#2a6fdb;--green:#12866a;--amber:#b56a00;--red:#cf3341;--purple:#8a4fd0}
@media(prefers-color-scheme:dark){:root{--page:#11151c;--card:#1a202a;--ink:#e6eaf0;--faint:#9aa5b5;
--rule:#2e3745;--blue:#6aa5ff;--green:#43c6a1;--amber:#f0ad45;--red:#ff7580;--purple:#bf94f5}}
*{box-sizing:border-box}
body{margin:0 auto;max-width:68rem;padding:1.5rem clamp(.5rem,3vw,1.5rem);background:var(--page);
color:var(--ink);font:15px/1.45 system-ui,sans-serif;font-variant-numeric:tabular-nums}
h1{font-size:1.7rem;line-height:1.2;margin:.2rem 0 .5rem}h2{font-size:1.1rem;margin:0}
p{margin:.25rem 0;overflow-wrap:anywhere}header p,section>p,dt,th,small{color:var(--faint)}
header{border-left:5px solid;padding-left:1rem;margin-bottom:1.25rem}
section,dl>div{background:var(--card);border:1px solid var(--rule);border-radius:8px;padding:.8rem 1rem}
section{margin-top:.75rem;min-width:0}section>p{font-size:.9rem}
dl{display:grid;grid-template-columns:repeat(auto-fit,minmax(9rem,1fr));gap:.75rem;margin:0}
dt,small{font-size:.8rem}small{display:block}dd{margin:0}dd b{display:block;font-size:1.4rem}
.pair{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(24rem,100%),1fr));gap:0 .75rem}
.table{overflow-x:auto;margin-top:.5rem}table{border-collapse:collapse;width:100%;font-size:.85rem}
th,td{text-align:left;vertical-align:top;padding:.35rem 1rem .35rem 0}th{font-weight:500}
td{border-top:1px solid var(--rule)}td:nth-child(n+4):not(:last-child){min-width:9rem}
td:nth-child(6){min-width:12rem}td:first-child{min-width:6rem;overflow-wrap:anywhere;overflow:hidden}
.blue{color:var(--blue)}.green{color:var(--green)}.amber{color:var(--amber)}.red{color:var(--red)}
.purple{color:var(--purple)}.faint{color:var(--faint)}.ink{color:var(--ink)}
"""


def text(words: str, longest: int = 200) -> str:
    """Escape `words` as HTML, show invisible characters as escapes, and shorten it to `longest`."""
    shown = "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in _UNPRINTABLE and char not in _JOINERS else char
        for char in words
    )
    if len(shown) > longest:
        # The end stays, because it holds a peer's number.
        tail = longest // 3
        shown = f"{shown[: longest - tail - 1]}…{shown[-tail:]}"
    return html.escape(shown)


def name(words: str, longest: int = 60) -> str:
    """Escape a name as `text` does, and isolate it so that right-to-left text reorders nothing else."""
    return f"<bdi>{text(words, longest)}</bdi>"


def figures(items: Iterable[tuple[str, str, str]]) -> str:
    """A row of cards, each a label, a value and a note."""
    cards = (
        f"<div><dt>{label}</dt><dd><b>{value}</b><small>{note}</small></dd></div>"
        for label, value, note in items
    )
    return f"<dl>{''.join(cards)}</dl>"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    # The end tags of cells and rows are optional, and a thousand rows are much smaller without them.
    body = "".join(f"\n<tr><td>{'<td>'.join(row)}" for row in rows)
    return f'<div class="table" tabindex="0"><table><tr><th>{"<th>".join(head)}{body}</table></div>'


def section(heading: str, lead: str, *parts: str) -> str:
    return f"<section><h2>{heading}</h2><p>{lead}</p>{''.join(parts)}</section>"


def pair(left: str, right: str) -> str:
    """Lay out two blocks side by side, or stacked in a narrow window."""
    return f'<div class="pair">{left}{right}</div>'


def document(title: str, style: str, parts: Iterable[str]) -> str:
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width,initial-scale=1">',
            f"<title>{text(title)}</title><style>{_STYLE}{style}</style></head><body><main>",
            *parts,
            "</main></body></html>\n",
        ]
    )

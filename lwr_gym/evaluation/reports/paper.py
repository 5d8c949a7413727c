"""A table for a manuscript, as Markdown or LaTeX. Every cell is text, whatever it holds."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from lwr_gym import checks

_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
}


class Sheet(NamedTuple):
    caption: str
    headings: Sequence[str]
    labels: int  # how many columns hold names
    rows: Sequence[Sequence[tuple[str, str]]]  # a cell has its text, and one that may stand below
    notes: Sequence[str]


def markdown(sheet: Sheet) -> str:
    sides = [":--" if n < sheet.labels else "--:" for n in range(len(sheet.headings))]
    body = ([_markdown(" ".join(cell).strip()) for cell in row] for row in sheet.rows)
    lines = (
        f"| {' | '.join(line)} |" for line in ([*map(_markdown, sheet.headings)], sides, *body)
    )
    notes = (f"- {_markdown(text)}" for text in sheet.notes)
    return "\n".join([_markdown(sheet.caption), "", *lines, "", *notes]) + "\n"


def _markdown(text: str) -> str:
    """Brackets alone are text. Only before another bracket or a parenthesis might they link."""
    return re.sub(
        r"[\\`*_<>|&~$#@]|\](?=[(\[:])|:(?=//)|(?<=www)\.", r"\\\g<0>", checks.printable(text)
    )


def latex(sheet: Sheet) -> str:
    """It needs booktabs and graphicx, and shrinks if it must to fit. The notes are comments."""

    def line(cells: Sequence[str]) -> str:
        # In braces, or a leading [ or * would be an option of the line break before it.
        return " & ".join(f"{{{_latex(cell)}}}" if cell else "" for cell in cells) + r" \\"

    def both(row: Sequence[tuple[str, str]]) -> list[str]:
        above, below = zip(*row, strict=True)
        return [line(above), *[line(below) + r" \addlinespace[2pt]"] * any(below)]

    columns = "l" * sheet.labels + "r" * (len(sheet.headings) - sheet.labels)
    words = ([*re.split(r"(?<=[a-z])(?=[A-Z])", text, maxsplit=1), ""] for text in sheet.headings)
    head = both([(first, second) for first, second, *_ in words])  # RampTight takes two lines
    body = [text for row in sheet.rows for text in both(row)]
    lines = [
        *(r"\begin{table}", rf"\caption{{{_latex(sheet.caption)}}}"),
        r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
        *(r"\toprule", *head, r"\midrule", *body, r"\bottomrule"),
        *(r"\end{tabular}}", *(f"% {checks.printable(text)}" for text in sheet.notes)),
        r"\end{table}",
    ]
    return "\n".join(lines).replace("^^", "^ ^") + "\n"  # TeX reads ^^M as a line's end, anywhere


def _latex(text: str) -> str:
    return "".join(_LATEX.get(letter, letter) for letter in checks.printable(text))

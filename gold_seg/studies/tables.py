"""Tables as Markdown, LaTeX and CSV. In each, a name that a user chose stays text."""

import csv
import io
import re
from collections.abc import Callable, Sequence

from gold_seg.studies.outcomes import Figure, Outcome, Table

LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # At the start of a row, these would be read as an argument of the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


def as_markdown(tables: Sequence[Table], failed: Sequence[Outcome], plots: Sequence[str]) -> str:
    blocks = []
    for table in tables:
        rows, names = _laid_out(table, _markdown)
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * (width - 1) + "-:"[index >= names] for index, width in enumerate(widths)])
        padded = ([f"{text:{'<>'[index >= names]}{widths[index]}}" for index, text in enumerate(row)] for row in rows)
        blocks += [f"## {_markdown(table.title)}", "\n".join(f"| {' | '.join(row)} |" for row in padded)]
    if failed:
        lines = (f"- Cell {_markdown(f'{each.cell}: {each.failure.message}')}" for each in failed if each.failure)
        blocks += ["## Failed", "\n".join(lines)]
    if plots:
        blocks += ["## Plots", *(f"![]({name})" for name in plots)]
    return "\n\n".join(blocks) + "\n"


def as_latex(tables: Sequence[Table]) -> str:
    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        rows, names = _laid_out(table, _latex)
        head, *body = (" & ".join(row) + r" \\" for row in rows)
        lines += ["", r"\begin{table}", r"\centering", rf"\caption{{{_latex(table.title)}}}"]
        lines += [rf"\begin{{tabular}}{{{'l' * names}{'r' * len(table.columns)}}}", r"\toprule", head, r"\midrule"]
        lines += [*body, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def as_csv(tables: Sequence[Table]) -> str:
    """One figure a line, unrounded."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["table", "method", "setting", "column", "mean", "std", "seeds", "failed"])
    for table in tables:
        for row, figures in table.rows.items():
            for column, figure in figures.items():
                names = map(_inert, (table.title, *row, column))
                writer.writerow([*names, figure.mean, figure.deviation, len(figure.values), figure.failed])
    return text.getvalue()


def _laid_out(table: Table, escape: Callable[[str], str]) -> tuple[list[list[str]], int]:
    """The header and the rows, and how many columns hold names."""
    names, columns = 2 if any(setting for _, setting in table.rows) else 1, table.columns
    rows = [[*("method", "setting")[:names], *columns]]
    rows += [[*row[:names], *(_shown(figures.get(each)) for each in columns)] for row, figures in table.rows.items()]
    return [[escape(text) for text in row] for row in rows], names


def _shown(figure: Figure | None) -> str:
    if figure is None or figure.mean is None:
        return "failed" if figure and figure.failed else "-"
    digits = 3 if 0 < abs(figure.mean) < 1 else 2
    deviation = "" if figure.deviation is None else f" ± {figure.deviation:.{digits}f}"
    return f"{figure.mean:.{digits}f}{deviation}" + (f" ({figure.failed} failed)" if figure.failed else "")


def _markdown(text: str) -> str:
    # An underscore inside a word is no emphasis.
    return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def _latex(text: str) -> str:
    return "".join(LATEX.get(sign, sign) for sign in one_line(text))


def _inert(text: str) -> str:
    """A spreadsheet runs a field that starts like a formula. Where lists use semicolons, one starts a field too."""
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", one_line(text))


def one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)

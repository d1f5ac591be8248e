"""Tables as Markdown, LaTeX and CSV. In each, a name that a user chose stays text."""

import csv
import io
import math
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

#: A method and its setting.
Row = tuple[str, str]
MEAN = "mean"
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
    "†": r"$^\dagger$",
    "“": "``",
    "”": "''",
}
#: Narrows what is too wide for the column, and stretches nothing.
FITTED = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


@dataclass
class Figure:
    """One value for each seed that has one."""

    values: list[float] = field(default_factory=list)
    failed: int = 0

    @property
    def mean(self) -> float | None:
        return statistics.fmean(self.values) if self.values else None

    @property
    def deviation(self) -> float | None:
        """The sample's standard deviation, with n − 1."""
        return statistics.stdev(self.values) if len(self.values) > 1 else None

    def add(self, value: float | None) -> None:
        if value is not None and math.isfinite(value):
            self.values.append(value)


@dataclass
class Table:
    title: str
    rows: dict[Row, dict[str, Figure]] = field(default_factory=dict)
    #: 1 if the highest figure of a column is the best, and -1 if the lowest. Such a table has a mean.
    better: int = 0
    #: What each row knew of the source domain, if anything.
    source_data: dict[Row, str] = field(default_factory=dict)
    #: How methods and columns are printed, where that is not by their names.
    titles: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for figures in self.rows.values() for column in figures))


def as_markdown(tables: Sequence[Table]) -> str:
    return "\n".join(f"## {markdown(table.title)}\n\n{pipe_table(*markdown_cells(table))}" for table in tables)


def markdown_cells(table: Table) -> tuple[list[list[str]], int, str]:
    """The arguments of `pipe_table`."""
    return *_laid_out(table, markdown, ["**{}**"]), markdown(" ".join(table.notes))


def pipe_table(rows: Sequence[Sequence[str]], names: int, note: str = "") -> str:
    """`rows` are in Markdown, with the headings first. After the first `names` columns, they align to the right."""
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * (width - 1) + "-:"[index >= names] for index, width in enumerate(widths)]
    padded = (
        [f"{text:{'<>'[index >= names]}{widths[index]}}" for index, text in enumerate(row)]
        for row in (rows[0], rule, *rows[1:])
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in padded) + f"\n{note}\n" * bool(note)


def as_latex(tables: Sequence[Table]) -> str:
    lines = [r"% Needs \usepackage{booktabs,graphicx}."]
    for table in tables:
        rows, names = _laid_out(table, _latex, [r"\textbf{{{}}}", r"\underline{{{}}}"])
        head, *body = (" & ".join(row) + r" \\" for row in rows)
        ranks = ["The best is in bold, and the second is underlined."] if table.better and body[1:] else []
        caption = _latex(" ".join([f"{table.title}.", *ranks, *table.notes]))
        lines += ["", r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", FITTED]
        lines += [rf"\begin{{tabular}}{{{'l' * names}{'r' * (len(rows[0]) - names)}}}", r"\toprule", head, r"\midrule"]
        lines += [*body, r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def as_csv(tables: Sequence[Table]) -> str:
    """One figure a line, unrounded."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["table", "method", "setting", "column", "mean", "std", "seeds", "failed", "source data"])
    for table in tables:
        for row, figures in table.rows.items():
            for column, figure in figures.items():
                *names, source_data = map(_inert, (table.title, *row, column, table.source_data.get(row, "")))
                writer.writerow([*names, figure.mean, figure.deviation, len(figure.values), figure.failed, source_data])
    return text.getvalue()


def _laid_out(table: Table, escape: Callable[[str], str], marks: Sequence[str]) -> tuple[list[list[str]], int]:
    """The header and the rows, and how many columns hold names. `marks` are for the best figures, in order."""
    names = {"method": [table.titles.get(method, method) for method, _ in table.rows]}
    if any(setting for _, setting in table.rows):
        names["setting"] = [setting for _, setting in table.rows]
    if table.source_data:
        names["source data"] = [table.source_data.get(row, "none") for row in table.rows]
    scores = [
        (table.titles.get(column, column), [figures.get(column, Figure()) for figures in table.rows.values()])
        for column in table.columns
    ]
    if table.better and scores[1:]:
        scores.append((MEAN, [_mean(row) for row in zip(*(figures for _, figures in scores), strict=True)]))
    columns = [[escape(text) for text in (heading, *texts)] for heading, texts in names.items()]
    for heading, figures in scores:
        # Figures that print alike rank alike.
        merits = [None if each.mean is None else table.better * round(each.mean, 2) for each in figures]
        ranked = sorted({each for each in merits if each is not None}, reverse=True)
        marked = dict(zip(ranked, marks, strict=False)) if table.better and figures[1:] else {}
        forms = ("{}" if merit is None else marked.get(merit, "{}") for merit in merits)
        columns.append(
            [escape(heading), *(form.format(escape(_shown(each))) for form, each in zip(forms, figures, strict=True))]
        )
    return [list(row) for row in zip(*columns, strict=True)], len(names)


def _mean(figures: Sequence[Figure]) -> Figure:
    """A row with a hole has none, since it would not compare with the others'."""
    if len({len(each.values) for each in figures}) > 1 or any(each.failed for each in figures):
        means = [each.mean for each in figures if each.mean is not None]
        return Figure([statistics.fmean(means)] if len(means) == len(figures) else [])
    return Figure([statistics.fmean(seed) for seed in zip(*(each.values for each in figures), strict=True)])


def _shown(figure: Figure) -> str:
    if figure.mean is None:
        return "failed" if figure.failed else "-"
    digits = 3 if 0 < abs(figure.mean) < 1 else 2
    deviation = "" if figure.deviation is None else f" ± {figure.deviation:.{digits}f}"
    return f"{figure.mean:.{digits}f}{deviation}" + (f" ({figure.failed} failed)" if figure.failed else "")


def markdown(text: str) -> str:
    # An underscore inside a word is no emphasis.
    return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))


def _latex(text: str) -> str:
    return "".join(LATEX.get(sign, sign) for sign in one_line(text))


def _inert(text: str) -> str:
    """A spreadsheet runs a field that starts like a formula. Where lists use semicolons, one starts a field too."""
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@])", r"\1'", one_line(text))


def one_line(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)

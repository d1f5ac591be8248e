"""How each table of the manual is measured. It stands between `<!-- table: NAME -->` and `<!-- end -->`."""

import math
import re
import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import fmean

from suite import classification, growth, scores
from suite.figures import ROOT, Sheet, as_markdown, read_figures, sheet
from suite.plan import CASES, COLUMNS, PILES, RIVALS, Column
from suite.scores import Score
from suite.work import Work, finished

from gold_seg.errors import UserError
from gold_seg.studies.grid import MONTAGE
from gold_seg.studies.outcomes import tabulate
from gold_seg.studies.plan import plan, read_grid
from gold_seg.viz.tables import markdown_cells

PAGES = (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
PICTURE = ROOT / "docs/images/methods.png"
MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
CHANGES = "In brackets is the change from the model that is not adapted, with its 90 % interval from the frames."
BOX_SCORE = "By boxes, the figure is `compare`'s box score, as a mean over people, vehicles, lights and signs. "
BASES = ("labels", "points", "mentor")
LABELLED = [name for name, case in CASES.items() if not case.pile]
PILED = [name for name, case in CASES.items() if case.pile]
TIMED = [name for name, case in CASES.items() if case.timed]


def paper(work: Work) -> Sheet:
    grid, options = read_grid("configs/studies/main_seg.py", {"device": work.device})
    outcomes = finished(plan(grid, options), work.folder / "paper", plots=True, titles=grid.titles, keep=work.keep)
    return Sheet(*markdown_cells(tabulate(outcomes, grid.titles)[0]))


def signed(value: float) -> str:
    return f"{value:+z.1f}".replace("-", "−")


def shown(score: Score, column: str = "") -> str:
    return f"{score.value:.1f}" + f" ({signed(score.change)} ± {score.margin:.1f})" * (column != "source")


def by_row(work: Work, cases: Sequence[str], boxed: bool = False) -> Sheet:
    rows = [
        [CASES[case].title, row.title, frames, *(shown(own[name], name) for name in work.columns)]
        for case, row, frames, own in scores.measure(work, work.at_hand(cases), work.columns, boxed)
    ]
    headings = ["model", "data", "frames", *(each.title for each in work.columns.values())]
    return sheet(headings, rows, work.device, 2, BOX_SCORE * (cases == PILED) + CHANGES)


def headline(work: Work) -> Sheet:
    rivals = [name for name in work.columns if name in RIVALS]
    others = [name for name in work.columns if name not in ("source", "lesson", "advised", *RIVALS)]
    rows = []
    for _, row, _, own in scores.measure(work, work.at_hand(["efficientvit", "efficientvit-acdc"]), work.columns):
        best = [shown(max(own[name] for name in rivals))] if rivals else []
        rows.append([row.title, shown(own["source"], "source"), *best, *(shown(own[name]) for name in others)])
    best = [f"best of {', '.join(COLUMNS[name].title for name in rivals)}"] if rivals else []
    headings = ["frames", COLUMNS["source"].title, *best, *(work.columns[name].title for name in others)]
    return sheet(headings, rows, work.device, 1, CHANGES)


def means(work: Work) -> Sheet:
    cases, rows = work.at_hand(LABELLED), []
    lines = list(scores.measure(work, cases, work.columns))
    for title, clean in (("shifted", False), ("clean", True)):
        if chosen := [line.scores for line in lines if line.row.clean == clean]:
            found = (fmean(own[name].value for own in chosen) for name in work.columns)
            rows.append([f"Mean of the {len(chosen)} {title} rows", *(f"{each:.1f}" for each in found)])
    worst = (min(line.scores[name].change for line in lines) for name in work.columns)
    rows.append(["Worst change of a row", *map(signed, worst)])
    note = f"The rows are those of {', '.join(dict.fromkeys(CASES[case].title for case in cases))}."
    return sheet(["", *(each.title for each in work.columns.values())], rows, work.device, 1, note)


def curve(work: Work) -> Sheet:
    """The method `mentor` joins the mentor with the model, as the labels of `finetune` do."""
    columns = {
        f"{count}": replace(COLUMNS["finetuned"], title=f"{count:,} night frames", frames=count) for count in PILES
    }
    labels = Column("the labels (`mentor`)", "mentor", calibrated=True)
    return by_row(replace(work, columns={"source": COLUMNS["source"], **columns, "labels": labels}), PILED)


def _timed(case: str) -> str:
    return f"{CASES[case].title}, {CASES[case].rows[CASES[case].timed].title}"


def cost(work: Work) -> Sheet:
    from suite import costs

    keys = {"mean": "mean time", "slow": "95th percentile", "memory": "memory"}
    keys |= {"onnxruntime": "ONNX Runtime", "openvino": "OpenVINO"}
    rows = []
    for case in work.at_hand(TIMED):
        for column in (COLUMNS[name] for name in ("gold", "calibrated") if name in work.columns):
            own = costs.of_gold(work, case, column)
            rows.append([_timed(case), column.title, f"{own['ms']:.0f} ms", *(f"{own[key]:.2f}" for key in keys)])
    return sheet(["model", "with", "a plain pass", *keys.values()], rows, work.device, 2)


def overhead(work: Work) -> Sheet:
    from suite import costs

    shares = {_timed(case): f"{100 * costs.of_compare(work, case):.0f} %" for case in work.at_hand(TIMED)}
    return sheet(["", *shares], [["`compare`, beyond both passes", *shares.values()]], work.device)


def memory_growth(work: Work) -> Sheet:
    work.at_hand([growth.CASE])
    rows = [
        [f"`{command}`", *(f"{peak:,} MiB on {minutes} min" for minutes, peak in growth.measure(work, command).items())]
        for command in growth.VIDEOS
    ]
    return sheet(["peak memory of", "a video", "ten times the video"], rows, work.device)


def _tallies(work: Work) -> dict[str, Counter]:
    """Two tables share them."""
    from suite import verdicts

    for case in (cases := work.at_hand(LABELLED)):
        if case not in work.tallies:
            work.tallies[case] = Counter(verdicts.measure(work, case))
    return {case: work.tallies[case] for case in cases}


def estimates(work: Work) -> Sheet:
    tallies, rows = _tallies(work), []
    groups = {"mIoU": ("miou", list(tallies)), "a critical class": ("class", list(tallies))}
    for title in dict.fromkeys(CASES[case].title for case in tallies):
        groups[f"mIoU, {title} alone"] = "miou", [case for case in tallies if CASES[case].title == title]
    for title, (kind, cases) in groups.items():
        tally = sum((tallies[case] for case in cases), Counter())
        count, squares, held = (tally[f"{kind} {key}"] for key in ("estimates", "squares", "held"))
        rows.append([title, tally["pairs"], f"{math.sqrt(squares / count):.2f}", f"{100 * held / count:.0f} %"])
    return sheet(["change in", "pairs", "root mean square error", "the 90 % interval held"], rows, work.device)


def verdict_counts(work: Work) -> Sheet:
    tally, said = sum(_tallies(work).values(), Counter()), ("pass", "unclear", "fail")
    rows = [
        [*kind, *(tally[prefix + " ".join([*kind, each])] for prefix in ("", "default ") for each in said)]
        for kind in product(BASES, ("fine", "worse", "harmed"))
    ]
    headings = ["basis", "the pair is", *said, *(f"{each}, by default" for each in said)]
    return sheet(headings, rows, work.device, 2, "By default, no class is named with `--critical`.")


def better(work: Work) -> Sheet:
    tally, said = sum(_tallies(work).values(), Counter()), ("yes", "unclear", "no")
    kinds = product(BASES, ("gain", "small gain", "loss"))
    rows = ([*kind, *(tally[" ".join(["better", *kind, each])] for each in said)] for kind in kinds)
    return sheet(["basis", "labels show a", *(f"better: {each}" for each in said)], rows, work.device, 2)


def errors(work: Work, methods: Sequence[str], streams: Sequence[str]) -> Sheet:
    found = classification.measure(work, methods, streams)
    rows = [[f"`{name}`", *("{:.2f} ({:.1f})".format(*found[name, each]) for each in streams)] for name in methods]
    return sheet(["method", *(classification.STREAMS[each].title for each in streams)], rows, work.device)


TABLES: dict[str, Callable[[Work], Sheet]] = {
    "paper": paper,
    "headline": headline,
    "open": partial(by_row, cases=[name for name in LABELLED if not CASES[name].own]),
    "own": partial(by_row, cases=[name for name in LABELLED if CASES[name].own]),
    "means": means,
    "boxes": partial(by_row, cases=PILED, boxed=True),
    "curve": curve,
    "errors": partial(errors, methods=classification.EVERYWHERE, streams=list(classification.STREAMS)),
    "further": partial(errors, methods=classification.FURTHER, streams=["cifar"]),
    **{each.__name__: each for each in (estimates, better, cost, overhead)},
    "verdicts": verdict_counts,
    "growth": memory_growth,
}


def with_tables(page: str, figures: Mapping[str, Sheet]) -> str:
    def rewritten(found: re.Match[str]) -> str:
        if found[2] not in TABLES:
            raise UserError(f"The manual asks for a table '{found[2]}'. There are: {', '.join(TABLES)}.")
        absent = f"This table is not measured yet: `make benchmark ARGS={found[2]}` writes it.\n"
        return f"{found[1]}\n{as_markdown(figures[found[2]]) if found[2] in figures else absent}\n{found[3]}"

    return MARKED.sub(rewritten, page)


def write_tables() -> None:
    figures = read_figures()
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        if (changed := with_tables(text, figures)) != text:
            page.write_text(changed, encoding="utf-8")
            print(f"Rewrote the tables of {page}.")


def write_picture(work: Work) -> None:
    shutil.copyfile(work.folder / "paper" / MONTAGE, PICTURE)

import pytest
import tables
from suite.figures import Sheet, read_figures

from gold_seg.errors import UserError


def test_the_manuals_tables_are_those_that_the_program_wrote():
    pages, figures = [page.read_text(encoding="utf-8") for page in tables.PAGES], read_figures()
    assert figures.keys() <= {found[2] for page in pages for found in tables.MARKED.finditer(page)}
    assert all("Measured with gold-seg" in each.note for each in figures.values())
    for page in pages:
        assert tables.with_tables(page, figures) == page, "Run python benchmarks/run.py --write"


def test_a_page_gets_a_table_or_says_that_it_is_not_measured():
    page = "<!-- table: open -->\n| typed | 99 |\n<!-- end -->\nText\n<!-- table: own -->\n<!-- end -->"
    written = tables.with_tables(page, {"open": Sheet([["row", "mIoU"], ["dusk", "1.5"]], 1, "A note.")})
    assert "| dusk |  1.5 |\n\nA note.\n\n<!-- end -->\nText\n" in written
    assert "typed" not in written and "not measured yet: `make benchmark ARGS=own`" in written
    with pytest.raises(UserError, match="'opne'"):
        tables.with_tables(page.replace("open", "opne"), {})


def test_a_damaged_file_of_figures_is_refused(tmp_path):
    (file := tmp_path / "figures.json").write_text("<<<<<<< HEAD")
    with pytest.raises(UserError, match="damaged"):
        read_figures(file)

import importlib.util
import json
import re
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

from gold_seg.cli import main
from gold_seg.studies.code import revision

#: At its third step, it does what the file `fate` says, once.
NOISY = """
import os, signal
from pathlib import Path
import torch, gold_seg

class Noisy(gold_seg.Method):
    name = "noisy"

    def adapt(self, images):
        if self.steps == 2 and Path("fate").exists():
            fate = Path("fate").read_text()
            Path("fate").unlink()
            if fate == "raise":
                raise RuntimeError("out of luck")
            os.kill(os.getpid(), getattr(signal, fate))
        logits = self.infer(images)
        return logits + 10 * torch.randn_like(logits)
"""


@pytest.fixture
def noisy(grid):
    Path("noisy.py").write_text(NOISY)
    return "noisy.py"


def to_run(capsys):
    return int(re.search(r"(\d+) to run", capsys.readouterr().out)[1])


def test_tables_hold_the_mean_and_deviation_of_single_runs(grid, noisy, signs):
    assert grid(methods=["source", noisy], seeds=[0, 1, 2]) == 0
    errors = []
    for seed in "012":
        words = ["--model", "built-in", "--input", str(signs), "--batch-size", "8", "--method", noisy, "--seed", seed]
        assert main(["cls", *words, "--work-dir", seed]) == 0
        errors.append(json.loads(Path(seed, "results.json").read_text())["error"])
    mean, deviation = np.mean(errors), np.std(errors, ddof=1)
    figure = grid.figures("Error")[noisy, "", "signs"]
    assert deviation > 0 and (float(figure["mean"]), float(figure["std"])) == pytest.approx((mean, deviation))
    assert f"{mean:.2f} ± {deviation:.2f}" in Path("out/tables.md").read_text(encoding="utf-8")
    assert rf"{mean:.2f} $\pm$ {deviation:.2f}" in Path("out/tables.tex").read_text(encoding="utf-8")
    assert len(Image.open("out/plots/scores.png").getcolors(2**20)) > 10
    assert main(["report", *(f"out/{cell['folder']}" for cell in grid.cells()[::3])]) == 0


def test_a_cell_is_new_when_its_content_is(grid, noisy, signs, capsys, no_plots):
    grid.stream["data.input"] = shutil.copy(signs, "signs.npz")

    def run(*words, **keys):
        assert grid(*words, methods=["tent", noisy], **keys) == 0
        return to_run(capsys)

    assert run("--dry-run") == 2 and not Path("out").exists()
    assert (run(), run(), run("--seeds", 0, 1)) == (2, 0, 2)
    assert run(streams={"renamed": grid.stream}, sweeps={"method.lr": [1e-3]}) == 0
    assert run("--cfg-options", "method.lr=0.5") == 1
    Path(noisy).write_text('"""A docstring."""' + NOISY + "# A comment.\n")
    assert run() == 0
    Path(noisy).write_text(NOISY.replace("10 *", "5 *"))
    assert (run("--keep", noisy), run("--keep", noisy, "--seeds", 2, "--dry-run")) == (0, 2)
    assert run() == 1
    arrays = dict(np.load(signs))
    arrays["images"][5, 0, 0] += 1
    np.savez("signs.npz", **arrays)
    assert run() == 2


@pytest.mark.slow
def test_a_height_a_class_map_and_clean_frames_make_new_cells(grid, school, capsys, no_plots):
    def folders(*words):
        outcomes = []
        with mock.patch("gold_seg.studies.grid._run", lambda missing, *_, **__: outcomes.extend(missing) or {}):
            assert grid(*words, streams={"night": stream}, methods=["tent", "gold-paper"]) == 0
        return set(outcomes)

    stream = {"model": school.flags[1], "checkpoint": str(school.flags[3]), "data.input": str(school.night)}
    plain = folders()
    assert not plain & folders("--height", 32)
    Path("map.csv").write_text("id,name,model\n0,warm,red\n1,cold,green+blue\n")
    mapped = folders("--class-map", "map.csv")
    Path("map.csv").write_text("id,name,model\n0,warm,red+green\n1,cold,blue\n")
    assert not mapped & (plain | folders("--class-map", "map.csv"))
    shutil.copytree(school.clean, "clean")
    informed = folders("--clean", "clean")
    Path("clean/00.png").unlink()
    for other in (plain, folders("--clean", "clean")):
        assert [each.split("-")[0] for each in informed & other] == ["cells/tent"]


def test_failed_cells_stop_no_others_and_are_tried_again(grid, noisy, capsys, no_plots):
    Path("fate").write_text("raise")
    streams = {"lost": grid.stream | {"data.input": "lost.npz"}, "signs": grid.stream}
    assert grid(streams=streams, methods=[noisy, "bn"], seeds=[0, 1]) == 1
    counts = {key: (row["seeds"], row["failed"]) for key, row in grid.figures("Error (%)").items()}
    assert [counts[noisy, "", "signs"], counts["bn", "", "signs"]] == [("1", "1"), ("2", "0")]
    assert counts["bn", "", "lost"] == ("0", "2")
    assert "(1 failed)" in capsys.readouterr().out
    assert "RuntimeError: out of luck" in grid.cells()[4]["failure"]["details"]
    assert grid(methods=[noisy, "bn"], seeds=[0, 1]) == 0 and to_run(capsys) == 1


def test_a_stopped_cell_goes_on(grid, noisy, no_plots):
    Path("fate").write_text("SIGINT")
    assert grid(methods=[noisy]) == 130
    assert len(list(Path("out").rglob("state.safetensors"))) == 1
    assert grid(methods=[noisy]) == grid(methods=[noisy], out="whole") == 0
    assert grid.confidences() == grid.confidences("whole")


def test_the_documented_grid_gives_each_method_its_settings(grid, capsys):
    page = (Path(__file__).parents[2] / "docs/studies.md").read_text(encoding="utf-8")
    Path("example.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    assert grid("--dry-run", "--streams", "mixed", "--seeds", 0, config="example.py") == 0
    assert re.findall(r"mixed, (.*), seed 0: missing", capsys.readouterr().out) == [
        *("source", "tent, slow", "tent, lr=0.001", "tent, lr=0.01"),
        *("gold-paper, slow", "gold-paper, narrow", "gold-paper, lr=0.001", "gold-paper, lr=0.01"),
    ]


def test_one_name_holds_a_setting_for_each_method_and_the_table_spells_it_out(grid, no_plots):
    settings = {"theirs": [{"method": "tent", "method.lr": 0.5}, {"method": "bn", "method.norm_share": 0.1}]}
    assert grid(methods=["tent", "bn"], settings=settings, titles={"tent": "TENT"}) == 0
    page = Path("out/tables.md").read_text(encoding="utf-8")
    assert "For TENT, “theirs” is lr=0.5. For bn, “theirs” is norm_share=0.1." in page
    assert f"Measured with gold-seg {revision()}." in page
    assert (
        json.loads(Path("out", grid.cells()[0]["folder"], "results.json").read_text())["settings"]["method"]["lr"]
        == 0.5
    )


@pytest.mark.slow
def test_a_folder_that_an_earlier_release_stored_opens(tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "compatibility"
    monkeypatch.chdir(shutil.copytree(stored / "format_2_1cc1ae3", tmp_path / "here"))
    cells = sorted(shutil.copytree(stored / "format_2_34134b3/grid", Path("grid")).glob("cells/*"))
    before = {file: file.read_bytes() for cell in cells for file in cell.iterdir()}
    assert main(["grid", str(stored / "format_2_34134b3/grid.py"), "--work-dir", "grid", "--no-plots"]) == 0
    assert re.search(r"\| source +\| +44.55 \|", Path("grid/tables.md").read_text(encoding="utf-8"))
    assert all(file.read_bytes() == content for file, content in before.items())
    assert main(["report", *map(str, cells), "--out", "old.html"]) == 0
    assert all(score in Path("old.table.md").read_text(encoding="utf-8") for score in (" 44.55 ", "**81.98**"))


def test_a_file_never_stands_in_for_the_method_beside_it(grid, capsys):
    Path("copy.py").write_text(NOISY.replace('"noisy"', '"tent"'))
    assert grid(methods=["tent", "copy.py"]) == 2
    assert "Rename it" in capsys.readouterr().err


def test_names_stay_text(grid):
    name = "=1+1|<b>$\\frac{$ 5%\n_x_"
    assert grid(streams={name: grid.stream}, methods=["bn"], settings={"@[a]": {}}) == 0
    assert ("bn", "'@[a]", "'" + name.replace("\n", " ")) in grid.figures("Error")
    assert r"=1+1\|\<b\>\$\\frac{\$ 5% \_x\_" in Path("out/tables.md").read_text()
    latex = r"=1+1\textbar{}\textless{}b\textgreater{}\$\textbackslash{}frac\{\$ 5\% \_x\_"
    assert latex in Path("out/tables.tex").read_text()


@pytest.mark.parametrize(
    ("words", "keys", "message"),
    [
        ([], {"seed": [1]}, "Did you mean 'seeds'"),
        ([], {"methods": []}, "has no methods"),
        ([], {"sweeps": {"method.lr": 1}}, "needs a list"),
        ([], {"sweeps": {"method.lr": [1, -1]}}, "lr must be greater than or equal to 0"),
        ([], {"settings": {"a": 1}}, "must be a dict"),
        (["--methods", "tnet"], {}, "Did you mean 'tent'"),
        (["--seeds", "-1"], {}, "seeds must be"),
        (["--streams", "sign"], {}, "Did you mean 'signs'"),
        ([], {"settings": {"a": {"method": "tent", "method.lrr": 1}}}, "Did you mean 'lr'"),
        (["--keep", "tnet"], {}, "Did you mean 'tent'"),
        (["--settings", "x"], {}, "Unknown setting 'x'"),
        (["--cfg-options", "method.lrr=1"], {}, "Did you mean 'lr'"),
        (["--cfg-options", "seed=1"], {}, "--seeds"),
        (["--input", "lost.npz"], {}, "lost.npz"),
        (["--input", "a", "b", "--labels", "c"], {}, "one folder for each"),
        (["--gpus", "1"], {}, "need --ray"),
    ],
)
def test_a_mistake_stops_the_grid_before_any_cell(grid, words, keys, message, capsys):
    assert grid(*words, **keys) == 2
    assert message in capsys.readouterr().err and not Path("out/cells").exists()


@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="the ray extra is not installed")
@pytest.mark.slow
def test_ray_gives_the_local_results_though_a_worker_is_killed(grid, noisy, monkeypatch, capsys, no_plots):
    import ray

    # One worker at a time, with this process's number of threads.
    start = ray.init
    monkeypatch.setattr(ray, "init", lambda *a, **k: start(*a, **k, num_cpus=1, object_store_memory=80 * 2**20))
    monkeypatch.setenv("OMP_NUM_THREADS", str(torch.get_num_threads()))
    keys = {"methods": [noisy, "tent"], "seeds": [0, 1]}
    Path("fate").write_text("SIGKILL")
    assert grid("--ray", "local", **keys) == 0
    assert not Path("fate").exists()
    assert grid(**keys, out="local") == 0
    assert grid.figures("Error") == grid.figures("Error", "local") and grid.cells() == grid.cells("local")
    assert grid.confidences() == grid.confidences("local") and len(grid.confidences()) == 16
    capsys.readouterr()
    assert grid(**keys) == 0 and to_run(capsys) == 0

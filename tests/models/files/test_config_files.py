"""Configs, however an editor saved them."""

import pytest

from gold_seg.errors import UserError
from gold_seg.models.files.config_files import read_config_file


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_and_line_ends_also_in_base_files(tmp_path, encoding, newline):
    files = {
        "base.py": 'model = dict(name="café",\n    depth=18)\n',
        "more.json": '{"seed": 3}\n',
        "run.py": '_base_ = ["base.py", "more.json"]\nmodel = dict(depth=50)\nhere = "{{ fileDirname }}"\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding, newline=newline)
    expected = {"model": {"name": "café", "depth": 50}, "seed": 3, "here": tmp_path.as_posix()}
    assert read_config_file(tmp_path / "run.py").to_dict() == expected


def test_comments_in_another_code_page_do_no_harm_and_are_announced_once(tmp_path, caplog):
    (tmp_path / "a.py").write_text('# 夜间的道路\nname = "road"', "gbk")
    assert read_config_file(tmp_path / "a.py").name == "road"
    assert caplog.text.count("save it as UTF-8") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\nmodel = dict(", r"base\.py is not valid Python: .* line 2"),
        ("a = 1\nb = c", r"line 2 of .*base\.py.*'c' is not defined"),
        ('_base_ = "gone.py"', r"run\.py needs a file that does not exist: .*gone\.py"),
        ('_base_ = "run.py"', r"run\.py .*_base_ files include each other"),
    ],
)
@pytest.mark.slow
def test_a_fault_names_its_file(tmp_path, text, message):
    (tmp_path / "run.py").write_text('_base_ = "base.py"')
    (tmp_path / "base.py").write_text(text)
    with pytest.raises(UserError, match=message):
        read_config_file(tmp_path / "run.py")


def test_what_is_no_config_is_named(tmp_path):
    (tmp_path / "model.pth").touch()
    for name, cause in {"model.pth": "is not a config", "gone.py": "does not exist"}.items():
        with pytest.raises(UserError, match=f"{name} {cause}"):
            read_config_file(tmp_path / name)

import inspect
import shutil

from gold_seg.methods.registry import find_method
from gold_seg.methods.tent import Tent


def test_a_copy_of_a_shipped_method_leaves_that_one_in_place(tmp_path):
    copy = find_method(str(shutil.copy(inspect.getfile(Tent), tmp_path / "mine.py")), "segmentation")
    assert copy is not Tent and copy.name == "tent"
    assert find_method("tent", "segmentation") is Tent

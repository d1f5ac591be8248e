import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gold_seg.errors import UserError
from gold_seg.models.predictors.loading import load_predictor
from gold_seg.models.predictors.settings import ModelSettings
from gold_seg.models.segmentation.class_map import class_map_from, read_table
from gold_seg.runs.config import resolve
from gold_seg.runs.inputs import Inputs
from tests.borrowed import Colours, command, predictor_of, scene, scored, write_model, write_scenes
from tests.mmseg_models import STREET_CONFIG, STREET_WEIGHTS, foggy_samples, logits_of, street_model

TABLE = "id,name,model\n8,car,car\n5,green,grass+tree\n0,road,0\n"
#: The id of each of the model's classes in labels that suit it.
IDS = (0, 5, 5, 8, 255)


def table(folder, text=TABLE, encoding="utf-8"):
    (folder / "classes.csv").write_bytes(text.encode(encoding))
    return folder / "classes.csv"


def parsed(path):
    return class_map_from(read_table(path), Colours.classes, f"class map {path}")


@given(st.lists(st.integers(0, 3), min_size=5, max_size=5).filter(lambda groups: len(set(groups) - {3}) > 1))
def test_merged_probabilities_are_sums_over_the_classes_that_are_kept(groups):
    members = {group: [at for at in range(5) if groups[at] == group] for group in sorted(set(groups) - {3})}
    rows = [dict(id=3 * key, name=key, model="+".join(map(str, each))) for key, each in members.items()]
    class_map = class_map_from(rows, Colours.classes, "")
    logits = 10 * torch.randn(2, 5, 3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.double)
    sums = torch.stack([logits.softmax(1)[:, each].sum(1) for each in members.values()], 1)
    torch.testing.assert_close(class_map.merge(logits).softmax(1), sums / sums.sum(1, keepdim=True))
    assert class_map_from(class_map.rows(), Colours.classes, "") == class_map
    labels = sums.argmax(1)
    assert torch.equal(class_map.to_model(labels, logits).apply_(class_map.by_model_class().get), labels)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE.replace(",", "\t"), "utf-16"),
        ("sep=;\n" + TABLE.replace(",", ";") + ";;\n", "cp1252"),
        ('Name, Model, ID, note\n\ncar, Car, 8.0,\n"green", grass + 2, 5, "a, b"\n# the rest\nroad, road, 0', "ascii"),
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, text, encoding):
    found = parsed(table(tmp_path, text, encoding))
    assert found.names == ("road", "green", "car")
    assert found.ids == ((0,), (5,), (8,))
    assert found.members == ((0,), (1, 2), (3,))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must begin with"),
        ("8,car,car\n0,road,road", "must begin with"),
        ("id,name,model\n8,car,car", "at least two"),
        (TABLE + "9,lamp,trafic light", "Did you mean 'traffic light'"),
        (TABLE + "9,lamp,5", "from 0 to 4"),
        (TABLE + "9,bush,tree", "'tree' twice"),
        (TABLE + "8,lamp,4", "id '8' twice"),
        (TABLE + "9,car,4", "name 'car' twice"),
        (TABLE + "300,lamp,4", "up to 255"),
        (TABLE + "9,,4", "no name"),
        ("id,name,model\n5,green,grass,tree\n0,road,0", r"Put \+"),
    ],
)
def test_a_faulty_table_is_refused_with_its_name_and_the_cause(tmp_path, text, cause):
    with pytest.raises(UserError, match=rf"classes\.csv.*{cause}"):
        parsed(table(tmp_path, text))


def test_a_run_is_scored_in_the_users_classes(tmp_path):
    flags = "--model", write_model(tmp_path), *write_scenes(tmp_path, IDS), "--class-map", table(tmp_path)
    assert scored(tmp_path / "run", *flags)["iou"] == {"road": 100, "green": 100, "car": 100}


def test_ids_may_share_a_class_and_those_without_a_row_are_named_and_not_scored(tmp_path, caplog):
    file = table(tmp_path, "id,name,model\n1+2,green,1+2\n255,road,road\n7,bird,\n")
    flags = "--model", write_model(tmp_path), *write_scenes(tmp_path, (255, 1, 2, 7, 9)), "--class-map", file
    assert scored(tmp_path / "run", *flags)["iou"] == {"green": 100, "road": 100}
    assert "the class map lacks: 9." in caplog.text
    assert "bird, which is not scored" in caplog.text


def test_labels_in_the_models_colours_and_by_name_are_mapped(tmp_path):
    write_scenes(tmp_path, count=1)
    palette = np.array(predictor_of(tmp_path).palette, np.uint8)
    Image.fromarray(palette[scene()[1]]).save(tmp_path / "labels/0.png")
    shapes = [dict(label="green", points=[[0, 0], [9, 9]], shape_type="rectangle")]
    (tmp_path / "0.json").write_text(json.dumps(dict(shapes=shapes, imagePath="0.png", imageHeight=48, imageWidth=64)))
    options = {"model": write_model(tmp_path), "class_map": table(tmp_path), "data.input": tmp_path / "images"}
    inputs = Inputs(resolve({}, options))
    coloured, named = (
        next(inputs.open_input(tmp_path / "images", tmp_path / at).read()) for at in ("labels", "0.json")
    )
    assert np.array_equal(coloured.label, np.array([0, 1, 1, 2, 255])[scene()[1]])
    assert named.label[5, 5] == 1


def test_a_class_that_is_left_out_is_never_predicted(tmp_path):
    predictor, (image, label) = predictor_of(tmp_path, class_map=str(table(tmp_path))), scene()
    ids = predictor.label_ids(predictor([image]).ids[0])
    assert np.array_equal(ids[label != 4], np.array(IDS)[label][label != 4])
    assert set(ids[label == 4]) <= {0, 5, 8}
    assert predictor.network.classifier.classes == len(predictor.model_classes) == 5


@pytest.mark.parametrize("kind", ["module", pytest.param("mmseg", marks=pytest.mark.slow)])
def test_another_networks_logits_are_scaled_and_mapped_as_the_models_own(tmp_path, kind):
    options = {"class_map": [dict(id=0, name="a", model="0+3"), dict(id=1, name="b", model="2+4")], "height": 96}
    model = {"model": str(STREET_CONFIG), "checkpoint": STREET_WEIGHTS}
    predictor = load_predictor(resolve({}, options | (model if kind == "mmseg" else {"model": write_model(tmp_path)})))
    frames, run = [foggy_samples(1)[0][0] if kind == "mmseg" else scene()[0]], predictor.network.run
    own = predictor.predict(frames)[0]
    assert len(own.unique()) == 2
    assert torch.equal(predictor.predict_with(frames, run), own)
    assert (predictor.predict_with(frames, lambda x: predictor.merged(run(x)), True) == own).float().mean() > 0.99


class OneSigmoid(Colours):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Conv2d(3, 1, 1)
        self.head.weight.data, self.head.bias.data = torch.tensor([9.0, 0, 0]).view(1, 3, 1, 1), torch.tensor([-6.0])


def test_the_two_classes_of_one_sigmoid_can_be_swapped(tmp_path):
    rows, (image, label) = [dict(id=1, name="red", model=1), dict(id=2, name="rest", model=0)], scene()
    predictor = predictor_of(tmp_path, OneSigmoid, class_map=rows)
    assert np.array_equal(predictor.label_ids(predictor([image]).ids[0]), np.where(label >= 3, 1, 2))


@pytest.mark.slow
def test_an_mmseg_model_on_the_built_in_drive_is_mapped_on_both_sides():
    rows = [
        dict(id="0+13", name="flat", model="0+13"),
        dict(id=10, name="sky", model=10),
        dict(id=2, name="x", model=2),
    ]
    options = {"model": str(STREET_CONFIG), "checkpoint": STREET_WEIGHTS, "data.sequence": "clear2fog"}
    inputs, (image, _) = Inputs(resolve({}, options | {"class_map": rows})), foggy_samples(1)[0]
    shares = logits_of(street_model(), image).softmax(0)
    wanted = torch.stack([shares[0] + shares[13], shares[2], shares[10]]).argmax(0)
    assert np.mean(inputs.predictor([image]).ids[0] == wanted.numpy()) > 0.999
    own, mapped = (next(each.stream.read()).label for each in (Inputs(resolve({}, options)), inputs))
    assert np.array_equal(mapped, np.select([(own == 0) | (own == 13), own == 2, own == 10], [0, 1, 2], 255))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["segformer", "mask2former", "eomt"])
def test_a_transformers_model_is_mapped_before_its_own_postprocessing(tmp_path, name):
    from tests.hf_models import MODELS

    torch.manual_seed(0)
    for part in MODELS[name]():
        part.save_pretrained(tmp_path)
    rows = [dict(id=4 - at, name=at, model=at) for at in range(5)]
    settings = (ModelSettings("segmentation", f"hf:{tmp_path}", class_map=each) for each in (None, rows))
    plain, mapped = (load_predictor(each, lambda: scene()[0]) for each in settings)
    assert np.mean(mapped([scene()[0]]).ids[0] == 4 - plain([scene()[0]]).ids[0]) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--opset", 17], ["--adapting", "--precision", "fp16"]])
def test_a_graph_has_the_users_classes_and_height(tmp_path, flags):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = "--model", write_model(tmp_path), "--class-map", table(tmp_path), "--height", 48
    assert command("export", *model, *flags, "--size", 96, 128, "--out", tmp_path / "model.onnx") == 0
    session, (image, label) = onnxruntime.InferenceSession(tmp_path / "model.onnx"), scene()
    feeds = {each.name: np.zeros(each.shape, np.float32) for each in session.get_inputs()}
    logits = session.run(None, feeds | {"input": image.transpose(2, 0, 1)[None] / np.float32(255)})[0]
    notes = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert notes["classes"] == ["road", "green", "car"]
    assert np.array_equal(np.array(notes["ids"])[logits[0].argmax(0)][label != 4], np.array(IDS)[label][label != 4])


@pytest.mark.slow
def test_an_adapting_run_saves_the_users_ids_and_is_exported_and_resumed_with_its_table_alone(tmp_path, capsys):
    onnxruntime = pytest.importorskip("onnxruntime")
    run, flags = tmp_path / "run", ["--model", write_model(tmp_path), *write_scenes(tmp_path, IDS), "--height", 96]
    flags += ["--class-map", table(tmp_path)]
    assert command("prototypes", *flags, "--out", tmp_path / "prototypes.safetensors") == 0
    assert "never occur: traffic light." in capsys.readouterr().out
    assert command("adapt", *flags, "--save-predictions", "--work-dir", run) == 0
    assert set(np.unique(Image.open(run / "predictions/3.png"))) == {0, 5, 8}
    table(tmp_path, TABLE.replace("car,car", "car,car+4"))
    assert command("adapt", *flags, "--save-predictions", "--work-dir", run, "--resume") == 2
    assert command("export", run, "--out", tmp_path / "run.onnx") == 0
    assert onnxruntime.InferenceSession(tmp_path / "run.onnx").get_outputs()[0].shape == [1, 3, 96, 128]

"""Models as people hand them over: each adapts as the plain model does, or is refused with a way out."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import gold_seg
from gold_seg.core.state import snapshot
from gold_seg.models import subnormals
from gold_seg.models.files.checkpoints import weights_digest
from tests.mmseg_models import foggy_samples, logits_of, same_weights, street_model
from tests.models.segmentation.modules import frames

#: In full contrast, so that the statistics alone change the logits by twice the widest tolerance here.
FRAMES = [each.round() for each in frames(4)]


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU(), nn.Dropout())
        self.head = nn.Conv2d(8, 5, 1)
        self.eval()

    def forward(self, images):
        return self.head(self.body(images))


def play(model):
    return torch.cat([model(each.to(next(model.parameters()).dtype)) for each in FRAMES])


def adapted(model, method):
    with gold_seg.adapt(model, method):
        return play(model)


@pytest.fixture(scope="module", params=["gold", "tent"])
def method(request):
    return request.param


@pytest.fixture(scope="module")
def expected(method):
    logits = adapted(Plain(), method)
    assert (logits - play(Plain())).abs().max() > 0.2
    return logits


def compiled(what, **options):
    return torch.compile(what, backend="eager", **options)


def changed(model, **attributes):
    for name, change in attributes.items():
        setattr(model, name, change(getattr(model, name)))
    return model


def in_place(model, part="", **options):
    model.get_submodule(part).compile(backend="eager", **options)
    return model


def decorated(decorator):
    return type("Decorated", (Plain,), {"forward": decorator(Plain.forward)})()


COMPILED = {
    "wrapper": compiled,
    "in place": in_place,
    "part in place": lambda model: in_place(model, "body"),
    "forward": lambda model: changed(model, forward=compiled),
}
HANDED_OVER = {
    **{f"compiled {name}": lambda change=change: change(Plain()) for name, change in COMPILED.items()},
    "compiled whole in place": lambda: in_place(Plain(), fullgraph=True),
    "compiled whole": lambda: compiled(Plain(), fullgraph=True),
    "compiled part": lambda: changed(Plain(), body=compiled),
    "compiled in its class": lambda: decorated(compiled),
    "parallel": lambda: compiled(nn.DataParallel(Plain())),
    "copied": lambda: pickle.loads(pickle.dumps(copy.deepcopy(Plain()))),
    "traced by fx": lambda: torch.fx.symbolic_trace(Plain()),
    "built in inference mode": torch.inference_mode()(Plain),
    "no_grad": lambda: decorated(torch.no_grad()),
    "inference_mode": lambda: decorated(torch.inference_mode()),
    "inference_mode with no brackets": lambda: decorated(torch.inference_mode),
    "decorated instance": lambda: changed(Plain(), forward=torch.inference_mode()),
    "decorated part": lambda: nn.Sequential(decorated(torch.inference_mode())),
}


@pytest.mark.parametrize("name", HANDED_OVER)
@pytest.mark.slow
def test_a_model_that_was_prepared_for_inference_adapts_as_the_plain_one(name, method, expected):
    torch.compiler.reset()
    model = HANDED_OVER[name]()
    before = torch.no_grad()(play)(model)
    assert torch.equal(adapted(model, method), expected)
    assert torch.equal(play(model), before)


def test_all_may_happen_in_inference_mode(method, expected):
    with torch.inference_mode():
        assert torch.equal(adapted(Plain(), method), expected)


@pytest.mark.parametrize("name", COMPILED)
def test_a_model_may_be_compiled_after_adapt(name, method, expected):
    torch.compiler.reset()
    with gold_seg.adapt(model := Plain(), method):
        assert torch.equal(play(COMPILED[name](model)), expected)
    assert torch.equal(play(model), play(Plain()))


@pytest.mark.slow
@pytest.mark.usefixtures("whole_graphs")
def test_the_way_out_compiles_the_model_with_its_adaptation(monkeypatch):
    torch.compiler.reset()
    model = compiled(changed(decorated(torch.inference_mode()), body=compiled))
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    with gold_seg.adapt(model, compile=True):
        torch.testing.assert_close(play(model), adapted(Plain(), "gold"), atol=1e-3, rtol=0)


@pytest.mark.usefixtures("whole_graphs")
def test_a_whole_graph_around_an_adapted_model_names_the_way_out():
    with gold_seg.adapt(model := Plain()), pytest.raises(Exception, match=r"adapt\(model, compile=True\)"):
        compiled(lambda images: model(images) + 1, fullgraph=True)(FRAMES[0])


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 0.01), (torch.float16, 0.02), (torch.bfloat16, 0.1)])
@pytest.mark.parametrize("name", ["bn", "gold"])
def test_weights_of_any_precision_adapt_and_keep_their_type(dtype, tolerance, name):
    logits = adapted(Plain().to(dtype), name)
    assert logits.dtype == dtype
    torch.testing.assert_close(logits.float(), adapted(Plain(), name), atol=tolerance, rtol=0)


@pytest.mark.parametrize("part", ["", "body"])
def test_train_changes_nothing_while_a_model_is_adapted(part, method, expected, caplog):
    with gold_seg.adapt(model := Plain(), method):
        model.get_submodule(part).train()
        assert torch.equal(play(model), expected) and caplog.text.count("train() has no effect") == 1
    assert same_weights(model.state_dict(), Plain().state_dict()) and model.train().body.training


@pytest.mark.parametrize("block", [torch.no_grad, torch.inference_mode])
def test_a_model_that_switches_autograd_off_itself_adapts_only_without_gradients(block):
    class Blocked(Plain):
        def forward(self, images):
            with block():
                return super().forward(images)

    with pytest.raises(gold_seg.UserError, match="plain gold"):
        gold_seg.adapt(model := Blocked(), "tent")
    assert torch.equal(play(model), play(Plain())) and model.head.weight.requires_grad
    with gold_seg.adapt(model), gold_seg.adapt(plain := Plain()):
        assert torch.equal(play(model), play(plain))


@pytest.mark.parametrize(
    "act",
    [
        copy.copy,
        copy.deepcopy,
        pickle.dumps,
        lambda model: copy.deepcopy(nn.Sequential(model)),
        lambda model: torch.save(model, io.BytesIO()),
        lambda model: torch.jit.trace(model, FRAMES[0]),
        lambda model: torch.jit.script(model),
        pytest.param(
            lambda model: torch.export.export(model, (FRAMES[0],), strict=False),
            marks=[pytest.mark.slow, pytest.mark.skipif(torch.__version__ < "2.14", reason="it has its own error")],
        ),
    ],
)
def test_an_adapted_model_is_neither_copied_nor_traced_until_it_is_given_back(act):
    with gold_seg.adapt(model := Plain()):
        with pytest.raises(gold_seg.UserError, match=r"Call remove\(\)"):
            act(model)
        assert torch.equal(play(model), adapted(Plain(), "gold"))
    assert vars(model).keys() == vars(Plain()).keys()
    act(model)


def fused(model):
    return torch.ao.quantization.fuse_modules(model, ["body.0", "body.1"], inplace=True)


@pytest.mark.parametrize("change", [fused, nn.Module.double, lambda model: changed(model, body=compiled)])
def test_a_model_that_is_changed_while_adapted_is_refused_at_its_next_frame(change):
    with gold_seg.adapt(model := Plain()), pytest.raises(gold_seg.UserError, match=r"before (calling )?adapt"):
        play(change(model))


def quantised(model):
    model.head = torch.ao.nn.quantized.Conv2d(8, 5, 1)
    return model


@pytest.mark.parametrize(
    "deployed, cause",
    [
        (lambda model: torch.jit.trace(model, FRAMES[0]), "TorchScript"),
        (quantised, "quantised"),
        pytest.param(lambda model: torch.export.export(model, (FRAMES[0],)).module(), "export", marks=pytest.mark.slow),
    ],
)
def test_a_deployed_form_is_refused(deployed, cause):
    with pytest.raises(gold_seg.UserError, match=f"{cause}.*made from"):
        gold_seg.adapt(deployed(Plain()))


def test_a_layer_with_flushed_weights_may_be_fused_away():
    first, second = Plain(), Plain()
    first.body[1].bias.data[0] = 1e-30
    assert subnormals.flush(first)
    assert weights_digest(fused(first)) == weights_digest(fused(second))
    subnormals.restore(first)
    assert same_weights(first.state_dict(), second.state_dict())


@pytest.mark.slow
def test_an_mmseg_model_adapts_alike_however_it_was_prepared():
    images = [image for image, _ in foggy_samples(3)]

    def run(model, after=lambda model: model):
        weights = snapshot(model)
        with gold_seg.adapt(model):
            with pytest.raises(gold_seg.UserError, match="traced"):
                torch.jit.trace(model, FRAMES[0])
            handle = after(model)
            logits = torch.stack([logits_of(handle, image) for image in images])
        assert same_weights(model.state_dict(), weights)
        return logits

    expected = run(street_model())
    assert not torch.allclose(expected[-1], logits_of(street_model(), images[-1]), atol=0.1)
    for change in (compiled, in_place, lambda model: in_place(model, "backbone"), nn.Module.train):
        assert torch.equal(run(change(street_model())), expected)
        assert torch.equal(run(street_model(), change), expected)
    assert torch.equal(run(torch.inference_mode()(street_model)()), expected)
    with gold_seg.adapt(model := street_model().double(), "bn"):
        assert logits_of(model, images[0][:64, :64]).dtype == torch.float64


class Fixed(Plain):
    def forward(self, images):
        return super().forward(images + torch.zeros(64, 96))


def test_a_module_of_one_size_is_held_while_it_waits_for_its_first_call():
    assert torch.equal(adapted(compiled(Fixed()), "gold"), adapted(Fixed(), "gold"))
    with gold_seg.adapt(model := Fixed()), pytest.raises(gold_seg.UserError, match="copied"):
        copy.deepcopy(model)

"""The layers as parts of larger models."""

import copy
import io
import pickle

import lightning
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import dcr_lightning as dcr
from tests.solver.helpers import close, randn

GRAPH = dcr.Graph.grid(2, 3, jitter=0.3)
CALLS = {
    dcr.LaplacianNNLS: (randn(8, 6), randn(3, 8)),
    dcr.LaplacianUnmixing: (randn(4, 2), randn(6, 4)),
}


@pytest.mark.parametrize("kind", CALLS)
@pytest.mark.parametrize("learn", [False, True])
def test_copies_give_the_same_output(kind, learn):
    def build(graph, alpha):
        return kind(graph, alpha, learn_alpha=learn, learn_edge_weights=learn)

    layer = build(GRAPH, 0.3)
    function = dcr.solve if kind is dcr.LaplacianNNLS else dcr.unmix
    expected = function(*CALLS[kind], GRAPH, 0.3).x
    for _ in ("before a forward pass", "after one"):
        file, other = io.BytesIO(), build(dcr.Graph.grid(3, 2), 5.0)
        torch.save(layer.state_dict(), file)
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), other, layer):
            close(twin(*CALLS[kind]), expected)
    assert len(list(layer.parameters())) == 2 * learn


def test_learned_values_stay_positive():
    layer = dcr.LaplacianNNLS(GRAPH, learn_alpha=True, learn_edge_weights=True)
    optimizer, b = torch.optim.SGD(layer.parameters(), lr=1e4), randn(6).abs()
    (layer(None, b) - b).square().sum().backward()
    optimizer.step()
    assert 0 < layer.alpha < 1e-3
    assert layer.edge_weight.min() > 0
    with pytest.raises(ValueError, match="start it above 0"):
        dcr.LaplacianNNLS(GRAPH, 0.0, learn_alpha=True)


def test_alpha_is_recovered_by_training():
    layer, b = dcr.LaplacianNNLS(GRAPH, learn_alpha=True), randn(8, 6)
    target = dcr.solve(None, b, GRAPH, 0.2).x
    optimizer = torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (layer(None, b) - target).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert layer.alpha.item() == pytest.approx(0.2, rel=1e-4)


def test_a_layer_on_a_graph_with_learned_weights_passes_their_gradient():
    weight, b = GRAPH.edge_weight.clone().requires_grad_(), randn(6) + 1
    x = dcr.LaplacianNNLS(dcr.Graph.from_edges(GRAPH.edge_index, weight))(None, b)
    expected = dcr.solve(None, b, GRAPH, edge_weight=weight).x
    close(*(torch.autograd.grad(v[0], weight)[0] for v in (x, expected)))


@pytest.mark.parametrize("kind", CALLS)
def test_autocast_is_off_inside(kind):
    layer, (A, b) = kind(GRAPH), (t.float().requires_grad_() for t in CALLS[kind])
    expected = layer(A, b)
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(A, b)
        gradients = torch.autograd.grad(x.sum(), (A, b))
    assert x.dtype == torch.float32
    assert torch.equal(x, expected)
    torch.testing.assert_close(gradients, torch.autograd.grad(expected.sum(), (A, b)))


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(4, 6)
        self.layer = dcr.LaplacianNNLS(dcr.Graph.grid(2, 3), learn_alpha=True)
        nn.init.constant_(self.encoder.bias, 3.0)

    def forward(self, features):
        return self.layer(None, self.encoder(features)).square()

    def training_step(self, batch):
        return self(batch).sum()

    test_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


@pytest.mark.filterwarnings("ignore:.*(does not have many workers|LeafSpec)")
def test_test_and_predict_then_fit():
    model, loader = Model(), DataLoader(randn(4, 4).float(), batch_size=2)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet)
    trainer.test(model, loader, verbose=False)
    before = torch.cat(trainer.predict(model, loader))
    trainer.fit(model, loader)
    assert model(loader.dataset).sum() < before.sum()
    assert model.layer.alpha != 1


def test_a_compiled_model_matches_the_eager_one():
    model, features = Model(), randn(3, 4).float()
    compiled = torch.compile(model, backend="aot_eager")
    for batch in (features, 2 * features[:2]):
        outputs = [m(batch) for m in (model, compiled)]
        torch.testing.assert_close(*outputs)
        torch.testing.assert_close(
            *(torch.autograd.grad(y.sum(), list(model.parameters())) for y in outputs)
        )


@pytest.mark.parametrize("kind", CALLS)
def test_nothing_is_made_on_the_default_device(kind):
    layer, (A, b) = kind(GRAPH, learn_alpha=True), CALLS[kind]
    expected = layer(A, b)
    with torch.device("meta"):
        x = layer(A, b)
        x.sum().backward()
    assert torch.equal(x, expected)
    assert layer.log_alpha.grad.is_cpu

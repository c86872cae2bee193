"""A solver as a layer: a network predicts edge weights, and `LaplacianNNLS` inpaints with them.

    minimise ½ Σ_seen (xᵢ − bᵢ)² + ½ Σ_edges wᵢⱼ (xᵢ − xⱼ)²  over x ≥ 0,    w = network(b)

It is trained end to end on patches, and tested on whole photographs that it has not seen. The
baseline has uniform weights and the α that is best on those test photographs themselves.
"""

import copy
import time
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from _shared import own_files, parser_for, report
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from skimage import data
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import dcr_lightning as dcr

SEEN, NOISE, BATCH = 0.4, 0.05, 8
TOL = 1e-5  # The same for both layers, so that their step times compare.


class Inpainter(lightning.LightningModule):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer
        self.network = nn.Sequential(
            *(nn.Conv2d(3, 16, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(16, 16, 3, padding=1), nn.ReLU()),
            nn.Conv2d(16, 2, 3, padding=1),
        )

    def log_weights(self, seen: Tensor, rough: Tensor) -> Tensor:
        """(batch, 2, rows, cols): of the edge to the right of each pixel, and of the one below."""
        slopes = [10 * slope.abs() for slope in torch.gradient(rough, dim=(1, 2))]
        return 4 * torch.tanh(self.network(torch.stack([seen, *slopes], dim=1)) / 4) - 2

    def forward(self, b: Tensor, seen: Tensor, rough: Tensor) -> Tensor:
        across, down = self.log_weights(seen, rough).exp().unbind(1)
        edge_weight = torch.cat([across[:, :, :-1].flatten(1), down[:, :-1].flatten(1)], dim=1)
        return self.layer(None, b.flatten(1), seen.flatten(1), edge_weight=edge_weight).view_as(b)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        clean, *inputs = batch
        return nn.functional.mse_loss(self(*inputs), clean)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def uniform(b: Tensor, seen: Tensor, alpha: float) -> Tensor:
    graph = dcr.Graph.grid(*b.shape[1:])
    return dcr.solve(None, b.flatten(1), graph, alpha, seen.flatten(1)).x.view_as(b)


def damage(photographs: list[Image.Image], size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Grey squares, their noisy remains, the mask of those, and a rough fill for the network."""
    squares = [ImageOps.fit(photograph.convert("L"), (size, size)) for photograph in photographs]
    clean = torch.from_numpy(np.stack(squares)) / 255
    seen = (torch.rand_like(clean) < SEEN).float()
    b = seen * (clean + NOISE * torch.randn_like(clean))
    return clean, b, seen, uniform(b, seen, alpha=0.1)


def patches(images: tuple[Tensor, ...], side: int) -> DataLoader:
    windows = (x.unfold(1, side, side // 2).unfold(2, side, side // 2) for x in images)
    return DataLoader(TensorDataset(*(x.flatten(0, 2) for x in windows)), BATCH, shuffle=True)


def psnr(x: Tensor, clean: Tensor) -> Tensor:
    return -10 * (x - clean).square().mean((1, 2)).log10()


def step_time(model: Inpainter, layer: nn.Module, batch: list[Tensor], steps: int) -> float:
    """The median seconds of a training step on this layer, after one step to warm up."""
    model = copy.deepcopy(model)
    model.layer = layer
    optimizer, clock = model.configure_optimizers(), []
    for _ in range(steps + 1):
        optimizer.zero_grad()
        model.training_step(batch).backward()
        optimizer.step()
        clock.append(time.perf_counter())
    return np.median(np.diff(clock))


def draw(images: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(2 * len(images), 2.3), layout="constrained")
    for ax, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        ax.imshow(image[0].numpy(), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set_title(name, fontsize=10)
        ax.set_axis_off()
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--train", type=Path, nargs="+", help="your 8-bit photographs to train on")
    parser.add_argument("--test", type=Path, nargs="+", help="and others to test on")
    parser.add_argument("--size", type=int, default=160, help="photographs are scaled to this side")
    parser.add_argument("--patch", type=int, default=24)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--timed-steps", type=int, default=3, help="0 skips the timing")
    args = parser.parse_args(argv)
    if own_files(parser, args, "train", "test"):
        train, test = ([Image.open(path) for path in paths] for paths in (args.train, args.test))
    else:
        train = [Image.fromarray(f()) for f in (data.astronaut, data.coffee, data.rocket)]
        test = [Image.fromarray(f()) for f in (data.camera, data.chelsea, data.coins)]
    torch.manual_seed(args.seed)
    loader = patches(damage(train, args.size), args.patch)
    clean, b, seen, rough = damage(test, args.size)

    graph = dcr.Graph.grid(args.patch, args.patch)
    model = Inpainter(dcr.LaplacianNNLS(graph, tol=TOL))
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=args.steps, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, loader)

    model.layer = dcr.LaplacianNNLS(dcr.Graph.grid(args.size, args.size))
    with torch.no_grad():
        learned, log_weights = model(b, seen, rough), model.log_weights(seen, rough)
    fills = {f"uniform, α = {a:.2g}": uniform(b, seen, a) for a in np.logspace(-2, 0, 9)}
    best = max(fills, key=lambda name: psnr(fills[name], clean).mean())
    results, rows = {best: fills[best], "learned weights": learned}, {}
    for name, x in results.items():
        each = {f"photograph {i}": dB.item() for i, dB in enumerate(psnr(x, clean), start=1)}
        rows[name] = {"mean PSNR, dB": psnr(x, clean).mean().item(), **each}
    if args.timed_steps:
        batch = next(iter(loader))
        for layer in (dcr.LaplacianNNLS(graph, tol=TOL), dcr.CvxpyReference(graph, tol=TOL)):
            seconds = step_time(model, layer, batch, args.timed_steps)
            rows[type(layer).__name__] = {"step, ms": 1000 * seconds}
    weakest = (log_weights.amin(1) + 6) / 8
    figure = draw({"input": b, **results, "the weights (dark is weak)": weakest, "truth": clean})
    return report(rows, figure, args.figure)


if __name__ == "__main__":
    main()

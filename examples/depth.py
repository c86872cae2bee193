"""Guided depth super-resolution: a network learns the graph, through `LaplacianNNLS`.

    minimise ½ ‖Ax − b‖² + ½ Σ_edges wᵢⱼ (xᵢ − xⱼ)²  over x ≥ 0,    w = network(photograph, b)

A takes the means of 8 × 8 blocks, so b is a coarse depth map, and x is as sharp as the photograph.
Training sees the left 60% of the scene, and the rest is the test. The baselines are tuned on the
training part, and one is the same network trained to give the depth with no solver.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from _shared import ARRAY, own_files, parser_for, read_array, report
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage, sparse
from skimage import data
from torch import Tensor, nn

import dcr_lightning as dcr

SCALE, BATCH, PATCH, STEPS = 8, 8, 64, 400
TRAINING_SHARE = 0.6
Layer = Callable[..., Tensor]
"""(b=, edge_weight=) ↦ x, with a row for each image."""


def block_means(rows: int, cols: int) -> sparse.csr_array:
    """A, for an image of this size."""
    mean = np.full((1, SCALE), 1 / SCALE)
    down, across = (sparse.kron(sparse.eye_array(n // SCALE), mean, "csr") for n in (rows, cols))
    return sparse.kron(down, across, "csr")


def layer_for(rows: int, cols: int) -> Layer:
    return partial(dcr.LaplacianNNLS(dcr.Graph.grid(rows, cols)), block_means(rows, cols))


def bicubic(coarse: Tensor) -> Tensor:
    return nn.functional.interpolate(coarse[:, None], scale_factor=SCALE, mode="bicubic")[:, 0]


class Upsampler(lightning.LightningModule):
    """With a layer the network gives edge weights, and with none a correction to `bicubic`."""

    def __init__(self, layer: Layer | None, unit: float, steps: int) -> None:
        super().__init__()
        self.layer, self.unit, self.steps = layer, unit, steps
        self.network = nn.Sequential(
            *(nn.Conv2d(11, 16, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(16, 16, 3, padding=2, dilation=2), nn.ReLU()),
            *(nn.Conv2d(16, 16, 3, padding=4, dilation=4), nn.ReLU()),
            nn.Conv2d(16, 2, 3, padding=1),
        )

    def maps(self, photograph: Tensor, coarse: Tensor) -> Tensor:
        """The network's two outputs, from the steps in colour and the shape of the coarse depth."""
        coarse = coarse / self.unit
        rough = bicubic(coarse)[:, None]
        both = torch.cat([20 * photograph, rough], dim=1)
        steps = [both.diff(dim=d, append=both.narrow(d, -1, 1)) for d in (3, 2)]
        excess = coarse - nn.functional.avg_pool2d(rough[:, 0], SCALE)
        sizes = [step[:, :3].norm(dim=1, keepdim=True) for step in steps]
        inputs = torch.cat([*steps, *sizes, bicubic(excess)[:, None]], dim=1)
        return self.network(inputs.asinh().contiguous(memory_format=torch.channels_last))

    def edge_weight(self, photograph: Tensor, coarse: Tensor) -> Tensor:
        """From e⁻¹⁴ to e⁻⁴, in the order of `Graph.grid`: the edges across, then those down."""
        across, down = (10 * self.maps(photograph, coarse).sigmoid() - 14).exp().unbind(1)
        return torch.cat([across[:, :, :-1].flatten(1), down[:, :-1].flatten(1)], dim=1)

    def forward(self, photograph: Tensor, coarse: Tensor) -> Tensor:
        if self.layer is None:
            return bicubic(coarse) + 2 * self.unit * self.maps(photograph, coarse).sum(1)
        edge_weight = self.edge_weight(photograph, coarse)
        x = self.layer(b=coarse.flatten(1).double(), edge_weight=edge_weight.double())
        return x.float().view_as(photograph[:, 0])

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        photograph, coarse, truth = batch
        return errors(self(photograph, coarse), truth).abs().mean() / self.unit

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters(), lr=1e-2)
        cooling = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cooling, "interval": "step"}}


def errors(x: Tensor, truth: Tensor) -> Tensor:
    return (x - truth)[truth.isfinite()]


def scene(photograph: np.ndarray, depth: np.ndarray) -> tuple[Tensor, Tensor]:
    """The training and test parts (5, rows, cols): colours, depth with holes filled, and depth."""
    unknown = ~np.isfinite(depth)
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    layers = np.dstack([photograph / 255, depth[tuple(nearest)], np.where(unknown, np.nan, depth)])
    rows, cols = (n // SCALE * SCALE for n in depth.shape)
    whole = torch.from_numpy(layers[:rows, :cols]).permute(2, 0, 1).float()
    return whole.tensor_split([int(TRAINING_SHARE * cols / SCALE) * SCALE], dim=2)


def motorcycle() -> tuple[np.ndarray, np.ndarray]:
    photograph, _, disparity = data.stereo_motorcycle()
    return photograph, disparity


def observed(parts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The photographs, the coarse depths and the truths of a batch of parts of a `scene`."""
    return parts[:, :3], nn.functional.avg_pool2d(parts[:, 3], SCALE), parts[:, 4]


def batches(part: Tensor, side: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Random patches without end, turned, mirrored and with their colours shuffled."""

    def patch() -> Tensor:
        top, left, turns, flip = (
            int(torch.randint(n, ()))
            for n in (part.shape[1] - side + 1, part.shape[2] - side + 1, 4, 2)
        )
        cut = part[[*torch.randperm(3).tolist(), 3, 4], top : top + side, left : left + side]
        return (cut.mT if flip else cut).rot90(turns, (1, 2))

    while True:
        yield observed(torch.stack([patch() for _ in range(BATCH)]))


def trained(layer: Layer | None, part: Tensor, side: int, steps: int) -> Upsampler:
    model = Upsampler(layer, part[3].std().item() / 30, steps)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", max_steps=steps, gradient_clip_val=1, **quiet)
    trainer.fit(model, batches(part, side))
    return model


def by_colour(layer: Layer, photograph: Tensor, coarse: Tensor, **formula: float) -> Tensor:
    """The same problem with the weights of `Graph.from_image`. A floor of 1 makes them uniform."""
    graphs = [dcr.Graph.from_image(image, channel_axis=0, **formula) for image in photograph]
    edge_weight = 1e-4 * torch.stack([graph.edge_weight for graph in graphs])
    return layer(b=coarse.flatten(1), edge_weight=edge_weight).view_as(photograph[:, 0])


def best_formula(part: Tensor, side: int) -> dict[str, float]:
    layer, samples = layer_for(side, side), list(islice(batches(part, side), 6))

    def loss(formula: dict[str, float]) -> float:
        return sum(errors(by_colour(layer, p, c, **formula), t).abs().sum() for p, c, t in samples)

    grid = product([0.01, 0.02, 0.04, 0.08], [1e-3, 1e-2, 1e-1])
    return min(({"sigma": sigma, "floor": floor} for sigma, floor in grid), key=loss)


def draw(photograph: Tensor, depths: dict[str, Tensor], weights: Tensor) -> Figure:
    """The square of the test part in which the coarse depth is most wrong."""
    side = min(160, *photograph.shape[1:])
    wrong = (depths["input"] - depths["truth"]).abs().nan_to_num()
    windows = nn.functional.avg_pool2d(wrong[None], side, SCALE)[0]
    top, left = (SCALE * int(i) for i in torch.unravel_index(windows.argmax(), windows.shape))
    square = (slice(top, top + side), slice(left, left + side))
    low, high = depths["input"][square].aminmax()
    figure = Figure(figsize=(9.2, 5), layout="constrained")
    axes = figure.subplots(2, 4).ravel()
    panels = {
        "photograph": (photograph.permute(1, 2, 0), {}),
        "its learned weights (dark is weak)": (weights, {"cmap": "gray"}),
        **{name: (x, {"vmin": low, "vmax": high}) for name, x in depths.items()},
    }
    for ax, (name, (image, style)) in zip(axes, panels.items(), strict=True):
        ax.imshow(image[square].numpy(), interpolation="nearest", **style)
        ax.set_title(name, fontsize=9)
        ax.set_axis_off()
    return figure


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = parser_for(__file__, __doc__)
    parser.add_argument("--photograph", type=Path, help="your own 8-bit photograph")
    parser.add_argument("--depth", type=Path, help=f"and its depth, NaN if unknown ({ARRAY})")
    parser.add_argument("--patch", type=int, default=PATCH, help=f"a multiple of {SCALE}")
    parser.add_argument("--steps", type=int, default=STEPS)
    args = parser.parse_args(argv)
    if own_files(parser, args, "photograph", "depth"):
        colours, depth = (
            np.array(Image.open(args.photograph).convert("RGB")),
            read_array(args.depth),
        )
    else:
        colours, depth = motorcycle()
    if colours.shape[:2] != depth.shape:
        parser.error(f"the photograph is {colours.shape[:2]} pixels, and the depth {depth.shape}")
    training, test = scene(colours, depth)
    if args.patch % SCALE or not 0 < args.patch <= min(training.shape[1:]):
        parser.error(f"--patch must be a multiple of {SCALE}, up to {min(training.shape[1:])}")

    torch.manual_seed(args.seed)
    alone = trained(None, training, args.patch, args.steps)
    model = trained(layer_for(args.patch, args.patch), training, args.patch, args.steps)
    formula = best_formula(training, args.patch)

    model.layer = layer = layer_for(*test.shape[1:])
    photograph, coarse, truth = observed(test[None])
    with torch.no_grad():
        results = {
            "bicubic": bicubic(coarse),
            "uniform weights": by_colour(layer, photograph, coarse, floor=1.0),
            "weights from colour": by_colour(layer, photograph, coarse, **formula),
            "network alone": alone(photograph, coarse),
            "learned weights": model(photograph, coarse),
        }
        weights = model.maps(photograph, coarse)[0].sigmoid().amin(0)
    rows = {}
    for name, x in results.items():
        error = errors(x, truth)
        rows[name] = {"MAE": error.abs().mean().item(), "RMSE": error.square().mean().sqrt().item()}
    del results["uniform weights"]
    blocks = coarse.repeat_interleave(SCALE, 1).repeat_interleave(SCALE, 2)
    depths = {name: x[0] for name, x in {"input": blocks, "truth": truth, **results}.items()}
    return report(rows, draw(photograph[0], depths, weights), args.figure)


if __name__ == "__main__":
    main()

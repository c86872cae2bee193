"""What can be seen before a solve: how far a small residual may be from a small error, and why.

The *amplification* is ‖H⁻¹ diag(H)‖. It takes the step that each entry would make on its own to
the error of x. Three things make it large: a cluster of nodes that only weak edges hold, a row of A
that outweighs the rest, and a null space of A on which a small α is all that acts.
"""

from collections.abc import Sequence
from functools import cached_property
from statistics import median_low

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from dcr_lightning._linalg.compiled import Array, host
from dcr_lightning._linalg.cuts import weakest_cuts
from dcr_lightning._problem import Quadratic
from dcr_lightning._problem.inputs import named_nodes
from dcr_lightning._problem.mixture import Mixing
from dcr_lightning._problem.penalty import LAPLACIAN, Matrix, Normalized
from dcr_lightning._tensors import read, select_rows, to_numpy

_UNEVEN = 1e3
"""Weights within this ratio make no cut that a method's own steps would not show."""
_BEYOND_ROWS = 1e20
_LOST = 2e-3
"""The ratio of graph to data, times eps, from which their sum holds nothing of the data."""


class Survey:
    """Of a flattened problem. Each array has an entry for each instance."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, self._eps = quadratic, torch.finfo(quadratic.b.dtype).eps
        self._blamed = self._eps**-0.5
        """The amplification from which a cut or a row counts as a cause."""
        self._underflow = 1e3 * torch.finfo(quadratic.b.dtype).tiny
        """The least safe diagonal. The margin is for the backward pass, which inverts it."""
        self.blind = not quadratic.design.has_diagonal_gram and quadratic.design.channels == 1
        """Whether A may all but cancel a smooth x, which no diagonal shows."""
        graph, data = quadratic.graph_diagonal, quadratic.data_diagonal
        weight = quadratic.coupling.weight
        self._strength = weight if quadratic.penalty is LAPLACIAN else weight.abs()
        weights = _extremes(self._strength if weight.shape[-1] else graph.new_ones(1))
        rows = (quadratic.weights > 0).sum(-1).to(graph) if self.blind else graph.new_ones(())
        sizes = graph.mean(-1), graph.amin(-1), data.amax(-1), _stiffness(quadratic), rows
        gauge = quadratic.gauge
        numbers = read(gauge.initial, gauge.data, *sizes, *weights, *_extremes(gauge.scale))
        self.initial, self.data, typical, thinnest, largest, stiffness, observed = numbers[:7]
        contrast, scales = numbers[8::2] / numbers[7::2]
        self._require_range(self.initial + self.data + typical + largest)
        if stiffness.max() * self._eps > _LOST:
            self._require_data()

        ratio = numbers[-1] ** 2 / thinnest
        self.exposed, smoothing = self._exposure(ratio > _UNEVEN, typical, largest, stiffness)
        """The amplification on a null space of A, at the worst node."""
        self.least_scale, self.scale_ratio = numbers[9], scales
        self.spread = scales**2 > self._blamed
        """Whether the entries differ so much in scale that a norm sees only some of them."""
        self.uneven, self._cuts = contrast > _UNEVEN, np.zeros((len(typical), 2, 3))
        if self.uneven.any():
            self._find_cuts()
        certain, possible = self._cuts[..., 0].T ** quadratic.penalty.order
        # The strong rows of another penalty may leave more than a cluster free.
        if quadratic.penalty is not LAPLACIAN:
            possible = np.fmax(possible, self.uneven * contrast)
            self._require_penalty(numbers[8])
        feared = np.maximum(self.exposed, np.maximum(possible, stiffness))
        if self.blind:
            # Few rows leave free a mode whose eigenvalue in L is about m/n of a degree.
            scarcity = (quadratic.design.shape[1] / observed.clip(1)).clip(1)
            unheld = np.fmax(self.exposed, ratio.clip(1, _UNEVEN)) * scarcity
            if (self.exposed > _UNEVEN).any():
                unheld = np.where(self.exposed > _UNEVEN, unheld * self._cancelling(), unheld)
            if quadratic.topology.num_components > 1:  # A alone tells their levels apart.
                unheld = unheld * _UNEVEN
            # About so many columns are alike, as under a positive A. Little holds them apart.
            alike = np.fmin((self.initial / self.data) ** 2, quadratic.design.shape[1])
            feared = np.fmax(feared, np.fmax(unheld, alike))
        self.feared = np.fmax(feared, self._feared_of_penalty(contrast, feared))
        """An amplification that the true one is unlikely to exceed by much."""
        first = min(self._eps ** (-2 / 3), _LOST / self._eps)
        self.faint = (thinnest < self._underflow) & (weight.shape[-1] > 0)
        """Whether edges hold a node whose diagonal is so small that its gradient underflows."""
        if self.faint.any():
            self.faint &= read(self._faint_nodes().any(-1))[0] > 0
        self.hopeless = (np.maximum(certain, stiffness) > first) | self.faint
        """Where elimination goes first."""
        cut = np.fmax(certain, possible / smoothing)
        self.weak = self.hopeless | (cut > self._blamed)
        """Whether a cut is to blame."""
        self.lost = (cut > _BEYOND_ROWS) & (quadratic.penalty is not LAPLACIAN)
        """Whether it is beyond elimination in float64, which has only the penalty's rows."""

    def _exposure(
        self, thin: Array, typical: Array, largest: Array, stiffness: Array
    ) -> tuple[Array, Array]:
        """`exposed`, and what it would be if the graph were even."""
        quadratic, design = self._quadratic, self._quadratic.design
        if design.channels == 1 and (design.has_diagonal_gram or not thin.any()):
            return np.ones_like(typical), np.ones_like(typical)
        floor = self._floor()
        held, diagonal = quadratic.graph_diagonal + floor, quadratic.scale.square()
        worst, mean, total = read((diagonal / held).amax(-1), held.mean(-1), floor.sum(-1))
        # No graph holds a weak direction of E that is the same everywhere.
        if design.channels > 1:
            stiff = typical * design.shape[1] / total * (stiffness > 1)
            worst = np.where(total > 0, np.fmax(worst, stiff), np.inf)
        return np.fmax(np.ones_like(typical), worst), np.fmax(1, largest / mean)

    def _cancelling(self) -> Array:
        """How nearly A cancels a constant. Its null space then holds a mode that is as flat."""
        quadratic = self._quadratic
        image = quadratic.design.apply(torch.ones_like(quadratic.linear_term[:1]))
        sums = quadratic.data_diagonal.sum(-1), (quadratic.weights * image.square()).sum(-1)
        return np.fmax(np.divide(*read(*sums)), 1)

    def _feared_of_penalty(self, contrast: Array, even: Array) -> Array | float:
        """`even` is what would be feared if the penalty left just the constants free."""
        quadratic, design = self._quadratic, self._quadratic.design
        if quadratic.penalty is LAPLACIAN:
            return np.nan
        feared = self.uneven * contrast**2  # Its entries may be the roots of the weights.
        if isinstance(quadratic.penalty, Normalized):  # It leaves √degree free, which is uneven.
            degrees = quadratic.topology.degrees(quadratic.edge_weight)
            least, most = read(degrees.where(degrees > 0, torch.inf).amin(-1), degrees.amax(-1))
            return np.fmax(feared, np.fmin(even * most / least, self._ceiling()))
        if isinstance(quadratic.penalty, Matrix):  # Too few rows leave a null space of any shape.
            pattern = quadratic.penalty.pattern
            short = design.shape[1] - design.channels * pattern.shape[0]
            if short > 0 and not self.blind:
                shaped = read(pattern.row_sums(quadratic.edge_weight).any(-1))[0] > 0
                return np.where(shaped | (short > design.channels), self._ceiling(), feared)
            if short > 1:
                return np.where(read((quadratic.weights > 0).sum(-1))[0] < short, np.inf, feared)
        return feared

    def _ceiling(self) -> Array:
        """What the data alone keep the amplification below, whatever the penalty."""
        return read((self._quadratic.scale.square() / self._floor()).amax(-1))[0]

    @cached_property
    def heavy(self) -> Array:
        """Whether a row of A outweighs the typical one."""
        energy = self.row_energies(self._quadratic)
        typical = energy.where(energy > 0, torch.nan).nanmedian(-1).values
        found = to_numpy(energy.amax(-1) > self._blamed * typical) & (self.exposed > _UNEVEN)
        return np.broadcast_to(found, self.weak.shape)

    def _require_data(self) -> None:
        """Refuse a component on which even the weakest edge leaves nothing of the data.

        x would be a constant there, and that is a mistake of units more often than it is meant.
        """
        quadratic, (topology, weight, _) = self._quadratic, self._quadratic.coupling
        held = quadratic.split(quadratic.feasible.common_unit(quadratic.holding))
        means = topology.component_means(held).amax(-2)
        weight, means = torch.atleast_2d(weight.abs(), means)
        labels = topology.labels.on(weight.device)[topology.edges.on(weight.device)[0]]
        weakest = means.new_zeros(len(weight), topology.num_components).scatter_reduce(
            1, labels.expand_as(weight), weight, "amin", include_self=False
        )
        if (highest := (weakest / means).nan_to_num(posinf=0).max().item()) * self._eps > _LOST:
            raise ValueError(
                f"alpha L outweighs AᵀWA {highest:.0e} times on a component of the graph, so the "
                f"data are lost in the rounding of {quadratic.b.dtype}; lower alpha, or rescale A "
                "and b"
            )

    def cause(self, row: int, names: Sequence[str] | None) -> str | None:
        """What is to blame in one instance, with a remedy."""
        if self.heavy[row]:
            energy = to_numpy(
                select_rows(self.row_energies(self._quadratic), slice(row, row + 1))
            ).ravel()
            heaviest, typical = int(energy.argmax()), median_low(energy[energy > 0])
            pick = torch.zeros_like(self._quadratic.b[:1])
            pick[0, heaviest] = 1
            one = self._quadratic.select(slice(row, row + 1))
            reads = to_numpy(one.split(one.design.adjoint(pick)).abs().sum(-2)[0])
            nodes = np.argsort(-reads, kind="stable")[: np.count_nonzero(reads)]
            return (
                f"row {heaviest} of A is heavy, with about {energy.max() / typical:.0e} times the "
                f"weight of a typical row, on nodes {named_nodes(nodes, names)}; lower its weight, "
                "or pin entries with lower and upper"
            )
        if self.faint[row]:
            faint = to_numpy(select_rows(self._faint_nodes(), slice(row, row + 1)))
            return (
                f"a weak cut, at the end of the range of {self._quadratic.b.dtype}, is all that "
                f"holds nodes {named_nodes(np.flatnonzero(faint), names)}; put a floor under the "
                "edge weights, raise alpha, or add a ridge"
            )
        certain, possible = self._cuts[row]
        if not (self.weak[row] or certain[0] > _UNEVEN**2):
            return None
        if not self.uneven[row]:
            return "the penalty outweighs the data too far; lower alpha, or rescale A and b"
        _, node, strongest = (
            certain if certain[0] ** self._quadratic.penalty.order > self._blamed else possible
        )
        topology, weight, _ = self._quadratic.coupling
        weight = np.abs(to_numpy(select_rows(weight, slice(row, row + 1)))).ravel()
        inner, shape = topology.edges.array[:, weight > strongest], (topology.num_nodes,) * 2
        labels = connected_components(
            scipy.sparse.coo_array((np.ones(inner.shape[1]), inner), shape), directed=False
        )[1]
        cluster = named_nodes(np.flatnonzero(labels == labels[int(node)]), names)
        share, plain = strongest / weight.max(), self._quadratic.penalty is LAPLACIAN
        floor = "a floor of 1e-8 of the largest" if share < 1e-9 and plain else "a higher floor"
        return (
            f"a weak cut, whose edges have at most {share:.0e} of the largest weight, is all that "
            f"holds nodes {cluster}; put {floor} under the edge weights, widen their kernel, or "
            "add a ridge"
        )

    def _require_range(self, total: Array) -> None:
        quadratic = self._quadratic
        underflow = (
            quadratic.lower is quadratic.upper is None
            and not self.initial.all()
            and (quadratic.linear_term[quadratic.gauge.initial == 0] > 0).any()
        )
        if underflow or not np.isfinite(total).all():
            raise ValueError(
                f"the squares of A, b or alpha are beyond the range of {quadratic.b.dtype}; "
                "rescale them"
            )

    def _require_penalty(self, strongest: Array) -> None:
        quadratic = self._quadratic
        if quadratic.penalty.order > 1 and not strongest.all():
            given = read((quadratic.alpha > 0)[..., 0] & quadratic.edge_weight.any(-1))[0]
            if (given * (strongest == 0)).any():
                raise ValueError(
                    f"the squares of the edge weights are beyond the range of {quadratic.b.dtype}; "
                    "rescale them"
                )

    def _find_cuts(self) -> None:
        """With all of diag(AᵀWA) as ground a cut is certainly weak; with none, it may be."""
        quadratic = self._quadratic
        topology, held = quadratic.coupling.topology, quadratic.holding
        if quadratic.unobserved is not None:
            held = held.masked_fill(quadratic.unobserved, torch.inf)
        parts = quadratic.scale.square(), held, held - quadratic.data_diagonal + self._floor()
        by_node = [quadratic.split(v) for v in parts]
        if quadratic.design.channels > 1:
            by_node = [by_node[0].amax(-2), *(v.amin(-2) for v in by_node[1:])]
        sums = host(torch.stack(torch.broadcast_tensors(*by_node), -2).cpu().double())
        sums = sums.reshape(-1, 3, topology.num_nodes)
        weights = np.atleast_2d(host(self._strength.cpu().double()))
        rows = np.flatnonzero(self.uneven[: (distinct := max(len(sums), len(weights)))])
        given = rows, topology.edges.array, weights, sums, self._cuts
        weakest_cuts.over(len(rows), 20 * len(rows) * topology.num_edges, *given)
        self._cuts[distinct:] = self._cuts[0]

    def _faint_nodes(self) -> Tensor:
        quadratic = self._quadratic
        faint = quadratic.data_diagonal + quadratic.graph_diagonal < self._underflow
        faint = faint if quadratic.unobserved is None else faint & ~quadratic.unobserved
        if quadratic.upper is not None:  # A pinned entry needs no gradient.
            faint = faint & (quadratic.feasible.above(quadratic.upper) > 0)
        joined = quadratic.penalty.diagonal(quadratic.topology, quadratic.edge_weight) > 0
        return quadratic.split(faint).any(-2) & joined & (quadratic.alpha > 0)

    def _floor(self) -> Tensor:
        """A diagonal that AᵀWA is known to exceed."""
        quadratic, design = self._quadratic, self._quadratic.design
        if design.has_diagonal_gram:
            return quadratic.data_diagonal
        if not isinstance(design, Mixing):
            return quadratic.b.new_zeros(1)
        mass, (least, largest) = quadratic.node_grams[1], quadratic.node_eigenvalues.unbind(-1)
        least = (least - 100 * self._eps * largest).clamp(min=0).to(mass.dtype)
        return quadratic.in_each_channel(least.to(mass.device) * mass)

    @staticmethod
    def row_energies(quadratic: Quadratic) -> Tensor:
        """Roughly w‖a‖² for each row a of A, from a few products."""
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(8, quadratic.design.shape[1], generator=generator, device="cpu")
        images = (quadratic.design.apply(probe.to(quadratic.b)).square() for probe in probes)
        return quadratic.weights * sum(images) / len(probes)


def _extremes(v: Tensor) -> tuple[Tensor, Tensor]:
    """`aminmax` along an axis takes several times as long as the two apart."""
    return v.amin(-1), v.amax(-1)


def _stiffness(quadratic: Quadratic) -> Tensor:
    """The graph's trace over that of the data, the ridge and the pins, on the worst component."""
    graph, held, topology = quadratic.graph_diagonal, quadratic.holding, quadratic.topology
    if topology.num_components == 1 and quadratic.design.channels == 1:
        return (graph.sum(-1) / held.sum(-1)).nan_to_num(posinf=0)
    parts = graph, quadratic.feasible.common_unit(held)
    ratios = torch.div(*(topology.component_sums(quadratic.split(v)) for v in parts))
    return ratios.nan_to_num(posinf=0).amax((-2, -1))

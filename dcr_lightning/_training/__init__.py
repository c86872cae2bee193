"""Phase 2: the dual reconstruction, its optimizers and its data."""

from dcr_lightning._training.data import FileData, SyntheticData
from dcr_lightning._training.maps import envelope_loss, reconstruct
from dcr_lightning._training.module import DualReconstruction

__all__ = ["DualReconstruction", "FileData", "SyntheticData", "envelope_loss", "reconstruct"]

import pytest

_LIGHTNING_NOISE = (
    "ignore:`isinstance.treespec, LeafSpec.` is deprecated",
    "ignore:The '.*_dataloader' does not have many workers",
)


def pytest_itemcollected(item):
    for message in _LIGHTNING_NOISE:
        item.add_marker(pytest.mark.filterwarnings(message))

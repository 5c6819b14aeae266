"""Finds the folders that ship beside the code."""

from pathlib import Path


def data_folder(name: str) -> Path:
    """A top-level data folder such as "templates": inside the package if installed, else in the checkout."""
    package = Path(__file__).parents[1]
    installed = package / "data" / name
    return installed if installed.is_dir() else package.parent / name

"""Builds the search kernel, and ships the top-level data folders inside the package."""

from pathlib import Path

from setuptools import find_packages, setup

DATA_FOLDERS = [name for name in ("templates", "examples", "firmware", "hil") if Path(name).is_dir()]

setup(
    packages=find_packages(include=["nncodegen*"]) + [f"nncodegen.data.{name}" for name in DATA_FOLDERS],
    package_dir={"nncodegen": "nncodegen"} | {f"nncodegen.data.{name}": name for name in DATA_FOLDERS},
    package_data={"nncodegen": ["py.typed"]} | {f"nncodegen.data.{name}": ["**/*"] for name in DATA_FOLDERS},
    include_package_data=False,
    cffi_modules=["kernel/build.py:builder"],
)

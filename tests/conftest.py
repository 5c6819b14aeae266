import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from nncodegen.pipeline import shipping
from nncodegen.verify.search import computing

ROOT = Path(__file__).parent.parent


@pytest.fixture(autouse=True)
def one_core():
    """The tests themselves fill the cores, and a patched function would not reach a worker process."""
    with computing(jobs=1):
        yield


@pytest.fixture(scope="module", autouse=True)
def figures_only_where_they_are_read(request, tmp_path_factory):
    """Drawing takes almost half of a small build. A module that never names the report gets one with no time for that.

    Folders that several modules share lie elsewhere, and keep their figures.
    """
    write, scratch = shipping.write_output, tmp_path_factory.getbasetemp()

    def hurried(folder, results, budget):
        return write(folder, results, replace(budget, deadline=0.0) if scratch in folder.parents else budget)

    with pytest.MonkeyPatch.context() as patch:
        if "report" not in request.path.read_text(encoding="utf-8"):
            patch.setattr(shipping, "write_output", hurried)
        yield


@pytest.fixture(scope="session")
def examples():
    return ROOT / "examples"


@pytest.fixture(scope="session")
def third_party():
    folder = ROOT.parent / "shared" / "cases" / "third_party"
    if not folder.is_dir():
        pytest.skip("the third-party cases are not distributed with the project")
    return folder


@pytest.fixture(scope="session")
def tool():
    """Finds a program on PATH. A missing one skips the test on a user's machine and fails it in CI."""

    def find(name):
        path = shutil.which(name)
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find

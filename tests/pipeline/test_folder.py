"""The output folder is replaced whole or not at all, and only our own files are."""

import json
from pathlib import Path

import pytest
from built_folders import contents

from nncodegen import InputError
from nncodegen.pipeline.folder import check_writable, replace_contents
from nncodegen.pipeline.lock import locked

OLD = {"a.c": b"old", "certificate.json": b"old", "firmware/x.h": b"old"}
NEW = {"certificate.json": b"new", "a.c": b"new", "b.c": b"new"}


@pytest.fixture
def folder(tmp_path):
    replace_contents(tmp_path / "out", OLD, ["a.c"])
    (tmp_path / "out" / "notes.txt").write_text("mine")
    return tmp_path / "out"


def test_our_files_are_replaced_and_the_users_stay(folder):
    assert replace_contents(folder, NEW, []) == []
    assert {path.name for path in folder.iterdir()} == {*NEW, "manifest.json", "notes.txt"}
    assert contents(folder).items() >= NEW.items()


def test_an_edited_file_is_kept_under_a_new_name(folder):
    for edit, name in (("first", "a.c.edited"), ("second", "a.c.edited1")):
        (folder / "a.c").write_text(edit)
        assert replace_contents(folder, NEW, []) == [folder / name]
        assert (folder / name).read_text() == edit


def test_a_file_of_the_users_is_never_replaced(folder):
    (folder / "b.c").write_text("mine")
    before = contents(folder)
    with pytest.raises(InputError, match=r"b\.c: output: nncodegen did not write"):
        replace_contents(folder, NEW, [])
    with pytest.raises(InputError, match="input would be replaced"):
        check_writable(folder, [], [folder / "a.c"])
    with pytest.raises(InputError, match="not a folder"):
        locked(folder / "notes.txt" / "out").__enter__()
    assert contents(folder) == before


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize("failing_move", range(8))
def test_a_failure_at_any_move_restores_the_folder(folder, monkeypatch, error, failing_move):
    before, rename, moves = contents(folder), Path.rename, []

    def failing(source, target):
        moves.append(source)
        present = contents(folder)
        if "certificate.json" in present:  # a kill at this moment would leave it beside its own code
            assert present["a.c"] == present["certificate.json"]
        if len(moves) == failing_move + 1:
            raise error
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises((KeyboardInterrupt, InputError)):
        replace_contents(folder, NEW, [])
    assert contents(folder) == before


def test_a_manifest_cannot_name_files_outside_its_folder(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["files"]["../other.txt"] = ""
    (folder / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="damaged"):
        replace_contents(folder, NEW, [])

"""Reads and rewrites proof.zip by its documented format, and forges folders whose hashes all agree."""

import hashlib
import json
import zipfile
import zlib
from contextlib import contextmanager, suppress

import numpy as np

import nncodegen
from nncodegen.emit import emit_binding, emit_c, emit_onnx
from nncodegen.trusted.formats.model_file import read_certificate, stored_program
from nncodegen.trusted.sources.assumptions import assumptions
from nncodegen.trusted.sources.binding import identity

TAPES = {"batches", "generations"}


def _unpacked(blob):
    header, _, body = zlib.decompress(blob).partition(b"\n")
    arrays = []
    for name, only_bits, shape in json.loads(header):
        count = int(np.prod(shape))
        bits, body = body[: (count + 7) // 8], body[(count + 7) // 8 :]
        values = present = np.unpackbits(np.frombuffer(bits, np.uint8))[:count].astype(bool).reshape(shape)
        if not only_bits:
            planes, body = body[: 8 * present.sum()], body[8 * present.sum() :]
            values = np.zeros(shape)
            values[present] = np.frombuffer(planes, np.uint8).reshape(8, -1).T.copy().view("<f8")[:, 0]
        arrays.append([name, values])
    return arrays


def _packed(arrays):
    body = (
        json.dumps([[name, values.dtype == bool, values.shape] for name, values in arrays]).encode() + b"\n"
    )
    for _, values in arrays:
        body += np.packbits(values != 0).tobytes()
        if values.dtype != bool:
            body += values[values != 0].astype("<f8").view(np.uint8).reshape(-1, 8).T.tobytes()
    body = zlib.compress(body)
    return len(body).to_bytes(4, "little") + body


@contextmanager
def edited_proof(folder):
    """The argument, in which each tree's "batches" is a list of tapes, and a tape a list of [name, array]."""
    with zipfile.ZipFile(folder / "proof.zip") as archive:

        def opened(record):
            for key in TAPES & record.keys():
                data, record[key] = archive.read(record[key]), []
                while data:
                    end = 4 + int.from_bytes(data[:4], "little")
                    record[key].append(_unpacked(data[4:end]))
                    data = data[end:]
            return record

        argument = json.loads(archive.read("argument.json"), object_hook=opened)
    yield argument
    with zipfile.ZipFile(folder / "proof.zip", "w") as archive:
        for index, tree in enumerate(list(trees_in(argument))):
            (key,) = TAPES & tree.keys()
            archive.writestr(f"trees/{index}", b"".join(map(_packed, tree[key])))
            tree[key] = f"trees/{index}"
        archive.writestr("argument.json", json.dumps(argument))


def trees_in(value):
    if isinstance(value, dict) and TAPES & value.keys():
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from trees_in(part)


@contextmanager
def edited_json(path):
    stored = json.loads(path.read_text())
    yield stored
    path.write_text(json.dumps(stored))


def reseal(folder):
    """Makes the manifest agree with the files."""
    with edited_json(folder / "manifest.json") as manifest:
        for name in manifest["files"]:
            manifest["files"][name] = hashlib.sha256((folder / name).read_bytes()).hexdigest()


def forge(folder, shift=True):
    """Makes every hash and source agree with model.json, so that only the proof can tell."""
    program = stored_program(folder, stated := read_certificate(folder))
    controller = program.controller
    with edited_json(folder / "certificate.json") as certificate:
        certificate["hashes"] = program.hashes()
        if shift:
            certificate["shift"] = controller.shift.tolist()
        certificate["assumptions"] = assumptions(controller.problem, stated.tolerance, bool(program.guard))
    for name, text in (
        emit_c(program, read_certificate(folder)) | emit_binding(program, identity(program))
    ).items():
        (folder / name).write_text(text)
    (folder / f"{controller.problem.name}.onnx").write_bytes(emit_onnx(controller))
    reseal(folder)


def claim_of(argument, kind):
    """The first claim whose kind starts with these words."""
    return next(claim for claim in argument["claims"] if claim["kind"].startswith(kind))


def parent_of(stored, path):
    """The container and the key at a dotted path. In an argument, the first part is the kind of a claim."""
    *parents, last = [int(key) if key.lstrip("-").isdigit() else key for key in path.split(".")]
    for key in parents:
        stored = (
            claim_of(stored, key)
            if isinstance(stored, dict) and "claims" in stored and key != "claims"
            else stored[key]
        )
    return stored, last


STATED_BY = {
    "region.horizon": ["lyapunov.horizon"],
    "region.P": ["lyapunov.P"],
    "lqr.K": ["lyapunov.K"],
    "region.largest_level": ["within limits.level"],
    "region.ellipsoid_level": ["within limits.ellipsoid_level"],
    "region.level": ["inner.level", "mpc cost.level", "mpc decrease.level", "decrease.level"],
    "region.inner_ellipsoid": ["inner.S"],
    "norm": ["code.norm", "error ladder.norm", "contraction by lipschitz.norm"],
    "implementation.rounding_error": ["code.rounding"],
    **{f"lqr.{key}": [f"mpc cost.{name}"] for key, name in (("level", "lqr_level"), "FF", "gg")},
    "decrease_rate": ["mpc decrease.rate", "decrease.rate"],
    **{f"ladder.{index}": [f"error ladder.rungs.{index}.rung"] for index in range(40)},
    "origin.level": ["contraction.level"],
    "origin.contraction": ["contraction.factor"],
    "origin.lipschitz": ["contraction by lipschitz.lipschitz"],
    "implementation.ultimate_box": ["final box.box"],
    "disturbance.tolerated_process": ["tolerated.half_widths"],
}
"""For each figure of the certificate, the fields of the claims that state it."""


def restate(folder):
    """Makes the claims state the certificate's figures, so that only their replay can tell."""
    certificate = json.loads((folder / "certificate.json").read_text())
    with edited_proof(folder) as argument:
        for source, targets in STATED_BY.items():
            for target in targets:
                with suppress(StopIteration, LookupError, TypeError):  # this folder has no such claim
                    (stated, key), (claim, field) = (
                        parent_of(certificate, source),
                        parent_of(argument, target),
                    )
                    claim[field] = stated[key]
    reseal(folder)


def failure(folder):
    reseal(folder)
    return nncodegen.check(folder).failures[0]


def change(stored, path, how):
    container, key = parent_of(stored, path)
    if callable(how):
        found = how(np.array(container[key]))
        how = found.tolist() if isinstance(found, np.ndarray | np.generic) else found
    container[key] = how


def failure_of_model(folder, path, how):
    """What `check` says of a folder once this entry of its model is changed, and all else is mended."""
    with edited_json(folder / "model.json") as model:
        change(model, path, how)
    forge(folder)
    return failure(folder)


def times(factor):
    return lambda values: (values * factor).astype(values.dtype)

"""Reads and rewrites proof.zip by its documented format, and forges folders whose hashes all agree."""

import hashlib
import json
import zipfile
import zlib
from contextlib import contextmanager

import numpy as np

from nncodegen.emit import emit_c, emit_onnx
from nncodegen.pipeline.model_file import read_certificate, stored_program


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
            if "batches" in record:
                data, record["batches"] = archive.read(record["batches"]), []
                while data:
                    end = 4 + int.from_bytes(data[:4], "little")
                    record["batches"].append(_unpacked(data[4:end]))
                    data = data[end:]
            return record

        argument = json.loads(archive.read("argument.json"), object_hook=opened)
    yield argument
    with zipfile.ZipFile(folder / "proof.zip", "w") as archive:
        for index, tree in enumerate(list(trees_in(argument))):
            archive.writestr(f"trees/{index}", b"".join(map(_packed, tree["batches"])))
            tree["batches"] = f"trees/{index}"
        archive.writestr("argument.json", json.dumps(argument))


def trees_in(value):
    if isinstance(value, dict) and "batches" in value:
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
    program = stored_program(folder)
    controller = program.controller
    with edited_json(folder / "certificate.json") as certificate:
        certificate["hashes"] = {
            "problem": controller.problem.digest(),
            "network": controller.network.digest(),
            "program": program.digest(),
        }
        if shift:
            certificate["shift"] = controller.shift.tolist()
    for name, text in emit_c(program, read_certificate(folder)).items():
        (folder / name).write_text(text)
    (folder / f"{controller.problem.name}.onnx").write_bytes(emit_onnx(controller))
    reseal(folder)

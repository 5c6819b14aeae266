"""proof.zip: the evidence of a certificate, in the form that `nncodegen.check` reads."""

import io
import json
import shutil
import zipfile
from typing import Any

import numpy as np

from nncodegen.check.record import ARGUMENT, FORMAT_VERSION
from nncodegen.verify.search.evidence import Evidence, Transcript


def proof_zip(evidence: Evidence) -> bytes:
    """The same evidence gives the same bytes: no member has a date."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:

        def plain(value: Any) -> Any:
            if not isinstance(value, Transcript):
                return np.asarray(value).tolist()
            name = f"trees/{len(archive.namelist())}"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                value.file.seek(0)
                shutil.copyfileobj(value.file, member)
            return name

        argument = json.dumps({"format_version": FORMAT_VERSION, **evidence}, default=plain)
        archive.writestr(zipfile.ZipInfo(ARGUMENT), argument + "\n", zipfile.ZIP_DEFLATED)
    return content.getvalue()

"""proof.zip: the list of claims as JSON, and a member with the tapes of each tree."""

import io
import json
import zipfile
from collections.abc import Iterable, Iterator
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError

from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.formats.json_file import UNKNOWN_KEY, parse_json
from nncodegen.trusted.formats.tape import framed, unframed
from nncodegen.trusted.loading import counted
from nncodegen.trusted.rejection import Rejected, require

FORMAT_VERSION = 2
ARGUMENT = "argument.json"

_SCHEMA: TypeAdapter[list[Claim]] = TypeAdapter(list[Annotated[Claim, Field(discriminator="kind")]])


def proof_zip(claims: list[Claim]) -> bytes:
    """The same claims give the same bytes: no member has a date."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:

        def store(tapes: Iterable[bytes]) -> str:
            name = f"trees/{len(archive.namelist())}"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                member.writelines(map(framed, tapes))
            return name

        argument = {"format_version": FORMAT_VERSION, "claims": _SCHEMA.dump_python(claims, context=store)}
        archive.writestr(zipfile.ZipInfo(ARGUMENT), json.dumps(argument) + "\n", zipfile.ZIP_DEFLATED)
    return content.getvalue()


def parse_claims(stored: object, archive: zipfile.ZipFile) -> list[Claim]:
    """Holds JSON values against the schema. Tapes are read one at a time, for as long as the archive is open."""

    def tapes(name: str) -> Iterator[bytes]:
        with archive.open(name) as file:
            yield from unframed(file)

    try:
        return _SCHEMA.validate_python(stored, context=tapes)
    except ValidationError as error:
        first = error.errors()[0]
        raise Rejected(f"claim {': '.join(map(str, first['loc']))}: {first['msg']}") from None


def read_claims(archive: zipfile.ZipFile, certificate: Certificate) -> list[Claim]:
    """The claims of any version of the file. Version 1 left some of their figures to the certificate."""
    require(len(set(archive.namelist())) == len(archive.namelist()), "two of its members have one name")
    argument = parse_json(archive.read(ARGUMENT))
    if (version := argument["format_version"]) == 1:
        from nncodegen.trusted.formats.proof_version_1 import claims_of_version_1

        return parse_claims(counted(claims_of_version_1)(argument, certificate), archive)
    require(
        version == FORMAT_VERSION, f"its format is {version}, and this nncodegen reads 1 to {FORMAT_VERSION}"
    )
    for key in sorted(argument.keys() - {"format_version", "claims"}):
        raise Rejected(f"{key}: {UNKNOWN_KEY}")
    return parse_claims(argument["claims"], archive)


def unread_parts(archive: zipfile.ZipFile) -> list[str]:
    """Members that no claim names. Version 1 also has keys that its migration passes over."""
    text = archive.read(ARGUMENT).decode()
    members = [name for name in archive.namelist() if name != ARGUMENT and json.dumps(name) not in text]
    return members + (["the keys that no claim uses"] if json.loads(text)["format_version"] == 1 else [])

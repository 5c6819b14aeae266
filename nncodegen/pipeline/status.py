"""The verb that tells whether an output folder is still fit to ship."""

from pathlib import Path

from nncodegen.options.arguments import NetworkSource, PathName, ProblemSource, load_network, load_problem
from nncodegen.pipeline.silence import without_warnings
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.manifest import MANIFEST, read_manifest
from nncodegen.trusted.formats.model_file import read_certificate, read_program
from nncodegen.trusted.program.number_formats import number_format


def _network_digest(folder: Path, certificate: Certificate) -> str:
    """The certificate's is of the network without its inputs for drifting states."""
    if not certificate.drifting:
        return certificate.hashes["network"]
    controller = read_program(folder, certificate).controller
    return controller.problem.user_network(controller.network).digest()


@without_warnings
def status(
    folder: PathName,
    problem: ProblemSource | None = None,
    network: NetworkSource | None = None,
    *,
    format: str | None = None,
) -> list[str]:
    """The reasons not to ship an output folder: none if it is certified, unedited and up to date.

    This compares hashes, and proves nothing again.

    Args:
        folder: What `build` or `generate` wrote.
        problem, network, format: What the certificate must be about, where given.
    """
    path = Path(folder)
    if format is not None:
        number_format(format)
    manifest = read_manifest(path)
    if manifest is None:
        return [f"there is no {MANIFEST}: nothing was built here"]
    if not manifest.sources:
        return ["the last build failed; see report.html"]
    reasons = [f"{name} was edited or removed after it was certified" for name in manifest.changed(path)]
    if reasons:
        return reasons
    certificate = read_certificate(path)
    if problem is not None:
        current = load_problem(problem)
        if (current.name, current.digest()) != (certificate.name, certificate.hashes["problem"]):
            reasons.append("the problem has changed since it was certified")
    if network is not None and load_network(network).digest() != _network_digest(path, certificate):
        reasons.append("the network has changed since it was certified")
    if format not in (None, certificate.implementation.format):
        reasons.append(f"the certificate is for {certificate.implementation.format}, not {format}")
    return reasons

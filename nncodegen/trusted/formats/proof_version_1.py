"""Turns version 1 of argument.json into claims.

That version nests its steps, writes a part that is not used as {}, and leaves what is stated to the certificate.
The claims are replayed like any others, so a mistake here can only make a check fail.
"""

from collections.abc import Iterator
from typing import Any

from nncodegen.trusted.formats.certificate import Certificate, Origin

Json = dict[str, Any]


def _only(step: Json, *keys: str) -> Json:
    return {key: step[key] for key in keys if key in step}


def _tree(step: Json | None) -> Json | None:
    if not step or "batches" not in step:
        return None
    return _only(step, "shape", "tangents", "bound", "batches", "half", "hole")


def _rounding(step: Json) -> Json:
    trees = {key: _tree(step.get(key)) for key in ("ranges", "effect", "noise")}
    parts = {"extent": step["domain"], "constants": _tree(step.get("mistakes"))}
    return trees | parts | _only(step, "state_error", "unit_errors")


def _region(argument: Json, certificate: Certificate) -> Iterator[Json]:
    region, code = certificate.region, argument["code"]
    function = {
        "horizon": region.horizon,
        "P": region.P,
        "K": certificate.lqr.K,
        "residual": argument["residual"],
    }
    yield {"kind": "lyapunov function", "by_fixed_point": argument["fixed point"]} | function
    levels = {"level": region.largest_level, "ellipsoid_level": region.ellipsoid_level}
    yield {"kind": "within limits", "extent": argument["limits"]} | levels
    if region.inner_ellipsoid is not None:
        stated = {"level": argument["level"], "S": region.inner_ellipsoid}
        yield {"kind": "inner ellipsoid", "gain": argument["inner ellipsoid"]["gain"]} | stated
    errors = {"rounding": certificate.implementation.rounding_error, "input_error": code["input error"]}
    proofs = {"dropped_units": _tree(code["pruning"]), "proof": _rounding(code)}
    yield {"kind": "code error", "norm": certificate.norm} | errors | proofs
    yield {"kind": "in region"}
    if region.function == "mpc_cost":
        usage, lqr = argument["usage"], certificate.lqr
        stated = {"level": argument["level"], "lqr_level": lqr.level, "F": lqr.F, "g": lqr.g}
        proofs = {
            "cover": _only(usage, "shape", "tangents"),
            "searched": usage["searched"],
            "tree": _tree(usage),
        }
        yield {"kind": "mpc cost"} | stated | proofs


def _decrease(step: Json, level: float, rate: float | None, ideal: bool) -> Json:
    stated = {"level": level, "rate": rate, "ideal": ideal} | _only(step, "floor", "slack")
    if tree := _tree(step.get("tree")):
        return {"kind": "decrease by cells", "minor": step["minor"], "tree": tree} | stated
    multipliers = _only(step["multipliers"], "products", "now", "then")
    return {"kind": "decrease by lifting", "young": step["multipliers"]["young"][0]} | stated | multipliers


def _descent(argument: Json, certificate: Certificate) -> Iterator[Json]:
    step, level, rate = argument["descent"], argument["level"], certificate.decrease_rate
    if certificate.route == "error":
        stated = {"level": level, "rate": rate, "slack": step["slack"]}
        yield {"kind": "mpc decrease", "tree": _tree(step["decrease"])} | stated
        rungs = [
            {"rung": rung}
            | {
                key.replace(" ", "_"): _tree(proof.get(key))
                for key in ("error", "input gradient", "state gradient")
            }
            for rung, proof in zip(certificate.ladder, step["rungs"], strict=True)
        ]
        yield {"kind": "error ladder", "norm": certificate.norm, "rungs": rungs}
    else:
        yield _decrease(step, level, rate, ideal=False)
    if ideal := argument["ideal"]:
        yield _decrease(ideal, step["floor"], ideal["rate"], ideal=True)


def _contraction(step: Json, origin: Origin, norm: str) -> Json:
    claim = {
        "level": origin.level,
        "factor": origin.contraction,
        "rate": step["rate"],
        "tree": _tree(step["gain"]),
    }
    if step.get("by values"):
        return claim | {"kind": "contraction by steps"}
    claim["unprojected"] = _tree(step.get("inside"))
    if step["price"] is None:
        return claim | {"kind": "contraction by slopes"}
    lipschitz = {"norm": norm, "lipschitz": origin.lipschitz, "multiplier": step["price"]}
    return claim | {"kind": "contraction by lipschitz"} | lipschitz


def _final_box(step: Json, box: list[float] | None) -> Json:
    rounds = [
        _only(each, "box", "gain")
        | {
            "residual": _tree(each["residual"]),
            "rounding": _rounding(each["code"]) if "code" in each else None,
        }
        for each in step["rounds"]
    ]
    start = {
        "cover": {"shape": step["shape"], "tangents": []},
        "radius": step["radius"],
        "first_box": step["box"],
    }
    return {"kind": "final box", "box": box, "rounds": rounds} | start


def claims_of_version_1(argument: Json, certificate: Certificate) -> list[Json]:
    """The stored values of today's claims, which are then replayed like any others."""
    claims = [*_region(argument, certificate), *_descent(argument, certificate)]
    if certificate.origin:
        claims += [
            _contraction(argument["origin"], certificate.origin, certificate.norm),
            {"kind": "convergence"},
        ]
    claims.append(_final_box(argument["final box"], certificate.implementation.ultimate_box))
    if stated := certificate.disturbance:
        gradient = _tree(argument["disturbance"])
        claims.append(
            {"kind": "tolerated disturbance", "half_widths": stated.tolerated_process, "gradient": gradient}
        )
    return claims

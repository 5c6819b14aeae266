"""Compares a folded network with an evaluation of the whole graph, at seeded states."""

import numpy as np

from nncodegen.model import Array, Network
from nncodegen.readers.onnx_evaluation import Evaluation
from nncodegen.readers.onnx_file import StateInput

MAGNITUDES = (1e-2, 1.0, 1e2, 1e5)
STATES_OF_EACH = 6
MARGIN = 8
"""How many times the effect of the graph's own rounding a difference may be."""


def seeded_states(network: Network, state: StateInput) -> list[Array]:
    """Groups of states of like size, each a whole number of batches."""
    rng, first = np.random.default_rng(0), network.layers[0]
    shape = (-(-STATES_OF_EACH // state.batch) * state.batch, state.size)
    # A network with large offsets may saturate at every magnitude, so also go where its first units switch.
    unit, offset = 1 / np.abs(first.weight).max(axis=0, initial=1e-9), first.bias != 0
    middle = np.linalg.lstsq((first.weight * unit)[offset], -first.bias[offset])[0]
    near = unit * (np.clip(middle, -1e9, 1e9) + rng.normal(size=shape))
    return [*(magnitude * rng.normal(size=shape) for magnitude in MAGNITUDES), near]


def difference(graph: Evaluation, state: StateInput, network: Network, groups: list[Array]) -> str:
    """Says where the two differ by more than the graph's own rounding would explain, if they do."""
    rng = np.random.default_rng(1)

    def outputs(states: Array, rounding: np.random.Generator | None = None) -> Array:
        results = [graph.output(batch, rounding) for batch in states.reshape(-1, *state.shape)]
        return np.reshape(results, (len(states), -1))

    exact = [outputs(states) for states in groups]
    # Where the graph gives exactly zero, its rounding has no effect, but the folding's may leave a trace.
    least = 2.0**-44 * np.abs(exact[: len(MAGNITUDES)]).max(axis=(0, 1))
    for states, expected in zip(groups, exact, strict=True):
        found = network(states)
        if expected.shape != found.shape:
            return f"it has {expected.shape[1]} outputs, but it was read with {found.shape[1]}"
        allowed = least + MARGIN * np.abs(outputs(states, rng) - expected).max(axis=0)
        for row, entry in np.argwhere(~(np.abs(found - expected) <= allowed) | ~np.isfinite(allowed))[:1]:
            alone = outputs(np.tile(states[row], (state.batch, 1)))[0, entry]
            if state.batch > 1 and abs(alone - expected[row, entry]) > allowed[entry]:
                return "the rows of its batch affect each other; export it with an input of shape [1, n]"
            place = ", ".join(f"{each:.6g}" for each in states[row])
            return (
                f"at x = [{place}] its output {entry} is {expected[row, entry]:.9g}, but the network read from "
                f"it gives {found[row, entry]:.9g}; export it with plain Gemm and Relu nodes, or as arrays"
            )
    return ""

"""The states of the generated self-test."""

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.program.floating import Floats, flushed
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.program import Program

ORDINARY = 6
CANDIDATES, OCTAVES = 512, 14
"""The ordinary states are the best of these, drawn over this many halvings of the distance."""
SPLITTER = 2**27 + 1
"""Dekker's factor, which splits a double into two halves."""


def self_test_states(program: Program) -> Stored:
    """Stored states at several distances from the set point, then out-of-range and non-finite ones.

    States are preferred at which the inputs are not saturated and, in floating point, at which fused
    multiply-adds would change them.
    """
    center, box = program.controller.loop.x_eq, program.working_box
    rng = np.random.default_rng(0)
    far = box.mid + box.radius * rng.uniform(-1, 1, (CANDIDATES, len(center)))
    states = program.encode(center + (far - center) * np.ldexp(1.0, -rng.integers(0, OCTAVES, (len(far), 1))))
    values = program.admit(states)[0]
    for layer in program.layers:
        values = layer(values)
    last = program.layers[-1]
    merit = ((values > last.lower) & (values < last.upper)).mean(axis=1)
    if isinstance(program.numbers, Floats):
        merit = merit + 2 * (_fused(program, states) != program.evaluate(states)[0]).any(axis=1)
    chosen = states[np.argsort(-merit, kind="stable")[:ORDINARY]]

    signs = (-1.0) ** np.arange(len(center))
    outside = program.accepted.mid + 4 * program.accepted.radius * np.array([signs, -signs])
    broken = np.where(np.arange(len(center)) == 0, np.array([[np.nan], [-np.inf]]), far[:2])
    return np.vstack([chosen, program.encode(np.vstack([far[:2], outside, broken]))])


def _multiply_add(a: Array, b: Array, c: Stored) -> Array:
    """ab + c with about twice the precision of a double. `longdouble` would differ from machine to machine."""
    a_high, b_high = (x * SPLITTER - (x * SPLITTER - x) for x in (a, b))
    product = a * b
    total = product + c
    lost_in_product = (a_high * b_high - product) + a_high * (b - b_high) + (a - a_high) * b
    lost_in_sum = (product - (total - (total - product))) + (c - (total - product))
    return np.asarray(total + (lost_in_product + lost_in_sum))


def _fused(program: Program, states: Stored) -> Stored:
    """Nearly what the code would give if it did not round its products. It guides the choice, no more."""
    values = program.admit(states)[0]
    for layer in program.layers:
        sums = np.tile(layer.bias, (len(values), 1))
        for index, weights in enumerate(layer.weight.T):
            sums = _multiply_add(values[:, index, None].astype(float), weights.astype(float), sums).astype(
                program.dtype
            )
        values = np.clip(flushed(sums), layer.lower, layer.upper)
    return program.projection(values) if program.projection else values

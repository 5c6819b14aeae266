"""A cart with a speed limit, networks for it that are written by hand, and its compiled code in closed loop."""

import ctypes
import json
import subprocess

import numpy as np

from nncodegen.model import Layer, Network

GAIN = np.array([-2.7, -2.5])


def cart(reach=4.4, speed=0.95, **tables):
    return {
        "name": "cart",
        "guard": "never",
        "plant": {
            "A": [[1, 0.1], [0, 1]],
            "B": [0.005, 0.1],
            "state_names": ["position", "speed"],
            "state_units": ["m", "m/s"],
        },
        "constraints": {"x_min": [-5, -1], "x_max": [5, 1], "u_min": -1, "u_max": 1},
        "mpc": {"horizon": 20, "Q": [1, 0.1], "R": 0.1},
        "start": {"x_min": [-reach, -speed], "x_max": [reach, speed]},
    } | tables


def cruising(speed=0.9):
    """The linear law, held between the two that would bring the cart to this speed either way."""
    brake = np.array([0.0, -5.0])
    hidden = Layer([GAIN, GAIN - brake, brake - GAIN], [32.0, -5 * speed, -5 * speed])
    return Network((hidden, Layer([[1.0, -1.0, 1.0]], [-32.0])))


def with_fault(network, position=2.0, width=1e-5):
    """Full thrust within this distance of one position, but only at a speed of over 0.89 towards zero."""
    (first, last), units = network.layers, network.hidden[0]
    hidden = Layer([*first.weight, [1, 0], [-1, 0], [0, 1]], [*first.bias, -position, position, 0.89])
    weight = np.zeros((2, units + 3))
    weight[0, :units], weight[1, units:] = last.weight[0], [-1 / width, -1 / width, -1e3]
    return Network((hidden, Layer(weight, [last.bias[0] + 64, 1.0]), Layer([[1.0, -30.0]], [-64.0])))


class CompiledLoop:
    """An output folder's C around the plant of its model.json. It uses nothing of nncodegen."""

    def __init__(self, folder, compiler):
        self.certificate = json.loads((folder / "certificate.json").read_text())
        self.problem = json.loads((folder / "model.json").read_text())["problem"]
        name, code = self.certificate["name"], self.certificate["implementation"]
        library = folder.parent / f"{folder.name}.so"
        subprocess.run([compiler, "-O1", "-shared", "-fPIC", folder / f"{name}.c", "-o", library], check=True)
        loaded = ctypes.CDLL(str(library))
        self._step, self._in_region = getattr(loaded, f"{name}_step"), getattr(loaded, f"{name}_in_region")
        self.dtype, self.scales = (
            np.dtype(code["format"]),
            (np.array(code["state_scale"]), np.array(code["input_scale"])),
        )

    def _stored(self, x):
        units = x / self.scales[0]
        return (np.sign(units) * np.floor(np.abs(units) + 0.5) if self.dtype.kind == "i" else units).astype(
            self.dtype
        )

    def accepts(self, x):
        return bool(self._in_region(self._stored(np.array(x)).ctypes))

    def input(self, x):
        stored, u = self._stored(x), np.zeros(len(self.scales[1]), self.dtype)
        assert self._step(stored.ctypes, u.ctypes) == 0
        return u * self.scales[1]

    def run(self, x, steps, signs=None):
        """The states, and the largest share of a limit. `signs` choose each step's noise and disturbance."""
        A, B, x_eq, u_eq = (np.array(self.problem[key]) for key in ("A", "B", "x_eq", "u_eq"))
        widths = np.array([self.problem["measurement_noise"], self.problem["process_disturbance"]])
        states, inputs = [np.array(x, float)], []
        for noise, disturbance in np.zeros((steps, *widths.shape)) if signs is None else signs * widths:
            inputs.append(self.input(states[-1] + noise))
            states.append(x_eq + A @ (states[-1] - x_eq) + B @ (inputs[-1] - u_eq) + disturbance)
        both, center, shares = np.hstack([states[:-1], inputs]), np.append(x_eq, u_eq), []
        for limits in filter(None, (self.problem["state_set"], self.problem["joint_set"])):
            F, size = np.array(limits["F"]), len(limits["F"][0])
            shares.append(((both - center)[:, :size] @ F.T / (limits["g"] - F @ center[:size])).max())
        return np.array(states), max(shares)

    def attack(self, rng, rounds=150):
        """Climbs on the start and on every noise and disturbance. Gives the largest share of a limit that it finds.

        Each run must stay in the tube until it is in the region, and be there in time.
        """
        start, region = self.certificate["start"], self.certificate["region"]
        box, steps, best = np.array([start["x_min"], start["x_max"]]), start["steps"] + 1, (-np.inf,)
        tube = np.array([start["tube"]["lower"], start["tube"]["upper"]])[..., : box.shape[1]]
        for attempt in range(rounds):
            x = box[rng.integers(2, size=box.shape[1]), np.arange(box.shape[1])]
            signs = np.tile(rng.choice([-1.0, 1.0], (2, len(x))), (steps, 1, 1))
            if attempt > rounds // 3:
                x = np.clip(
                    best[1] + np.ptp(box, axis=0) * rng.normal(size=len(x)) * 10 ** rng.uniform(-3, -0.5),
                    *box,
                )
                signs = best[2] * rng.choice([-1.0, 1.0], signs.shape, p=[0.05, 0.95])
            states, share = self.run(x, steps, signs)
            deviations = states[:-1] - self.problem["x_eq"]
            arrived = np.einsum("ti,ij,tj->t", deviations, region["P"], deviations) / 2 <= region["level"]
            assert self.accepts(x) and arrived[-1]
            assert ((tube[0] <= states[:-1]) & (states[:-1] <= tube[1]))[~arrived].all()
            best = max(best, (share, x, signs), key=lambda found: found[0])
        return best[0]

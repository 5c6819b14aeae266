"""Draws docs/idea.png from a real certificate. Run: python docs/idea.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nncodegen
from nncodegen.prove import region_cost, sample_region
from nncodegen.readers import problem_from_dict

STEPS = 70
BLUE, GREEN, RED, GREY = "#2b6cb0", "#2f855a", "#c53030", "#4a5568"
PROBLEM = problem_from_dict(
    {
        "name": "spring",
        "plant": {"A": [[0.95, 0.2], [-0.2, 0.9]], "B": [0.02, 0.2]},
        "constraints": {"x_min": -4, "x_max": 4, "u_min": -1, "u_max": 1},
        "mpc": {"horizon": 3, "Q": 1, "R": 1},
        "disturbance": {"process": [0.02, 0.02]},
    }
)


def trajectory(trained: nncodegen.Trained) -> np.ndarray:
    rng, network, loop = np.random.default_rng(0), trained.network, PROBLEM.loop
    edge = sample_region(PROBLEM, trained.certificate, 200, rng, boundary=True)
    states = [edge[(edge @ [-1.0, 0.6]).argmax()]]
    for _ in range(STEPS):
        u = loop.input_set.project(network(states[-1]) - trained.certificate.shift)
        states.append(loop.step(states[-1], u) + loop.process_disturbance * rng.choice([-1, 1], 2))
    return np.array(states)


def draw_plane(axes: plt.Axes, certificate: nncodegen.Certificate, states: np.ndarray) -> None:
    grid = np.stack(np.meshgrid(*[np.linspace(-4.2, 4.2, 200)] * 2), axis=-1)
    x, y = grid[..., 0], grid[..., 1]
    quadratic = (grid @ np.array(certificate.region.P) * grid).sum(axis=-1) / 2
    cost, box = region_cost(PROBLEM, certificate, grid), np.array(certificate.implementation.ultimate_box)
    axes.contourf(x, y, cost, [0, certificate.region.level], colors=[BLUE], alpha=0.18)
    axes.contourf(x, y, quadratic, [0, certificate.origin.level], colors=[GREEN], alpha=0.3)
    axes.add_patch(plt.Rectangle((-4, -4), 8, 8, fill=False, color=RED))
    axes.add_patch(plt.Rectangle(-box, *(2 * box), fill=False, color="black", zorder=3))
    axes.plot(*states.T, ".-", color=GREY, linewidth=0.8, markersize=3)
    axes.text(-3.9, -3.85, "state limits", color=RED)
    axes.text(0.2, -3.0, "region V ≤ level:\nthe loop never leaves it", color=BLUE, ha="center")
    arrow = {"arrowstyle": "-", "linewidth": 0.6}
    inside = np.sqrt(certificate.origin.level / certificate.region.P[1][1]) * np.array([0.3, 1.0])
    axes.annotate("the loop\ncontracts here", inside, (0.2, 2.9), color=GREEN, arrowprops=arrow)
    axes.annotate("final box", box * [-1, -1], (-3.8, -2.9), arrowprops=arrow)
    axes.set(xlabel="position", ylabel="speed", aspect="equal")


def draw_cost(axes: plt.Axes, certificate: nncodegen.Certificate, states: np.ndarray) -> None:
    level, floor = certificate.region.level, certificate.origin.level
    axes.axhspan(1e-9, level, color=BLUE, alpha=0.18, linewidth=0)
    axes.axhspan(1e-9, floor, color=GREEN, alpha=0.3, linewidth=0)
    axes.semilogy(region_cost(PROBLEM, certificate, states), ".-", color=GREY, linewidth=0.8, markersize=3)
    axes.text(STEPS, level / 1.7, "V falls at every step", color=BLUE, ha="right")
    axes.text(STEPS, floor / 20, "rounding and disturbances\nare all that is left", color=GREEN, ha="right")
    axes.set(xlabel="step", ylabel="Lyapunov function V", ylim=(1e-3, 3 * level))


if __name__ == "__main__":
    trained = nncodegen.train(PROBLEM)
    figure, (plane, cost) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    draw_plane(plane, trained.certificate, states := trajectory(trained))
    draw_cost(cost, trained.certificate, states)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=90, metadata={"Software": None})

"""What more neurons buy: the error and the extra cost of each shape that was tried."""

from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from nncodegen.report import drawing
from nncodegen.training.record import Training

SMALLEST_COST = 1e-8
"""Lower costs are drawn here. They may be negative, since an MPC of finite horizon can be beaten."""
SMALLEST_ERROR = 1e-16
"""The same for errors, since the scale is logarithmic."""


def size_figure(training: Training) -> str:
    """A curve for each depth of network, with the goals and the chosen one marked."""
    goals, chosen = training.goals, training.chosen
    chosen_cost = None if chosen.degradation is None else max(chosen.degradation, SMALLEST_COST)
    figure, (errors, costs) = drawing.grid(2, 2, 2.4)
    for layers in sorted({len(each.hidden) for each in training.candidates}):
        family = [each for each in training.candidates if len(each.hidden) == layers]
        label = f"{layers} hidden layers" if layers > 1 else "1 hidden layer"
        style = "o-" if layers == 1 else "s:"
        points = [(each.neurons, max(each.sampled_error or 0.0, SMALLEST_ERROR)) for each in family]
        errors.plot(*zip(*points, strict=True), style, color=drawing.CODE, ms=4, label=label)
        known = [each for each in family if each.degradation is not None]
        extra = [max(each.degradation or 0.0, SMALLEST_COST) for each in known]
        costs.plot([each.neurons for each in known], extra, style, color=drawing.CODE, ms=4)
    panels = [
        (errors, "largest error found", max(chosen.sampled_error or 0.0, SMALLEST_ERROR), goals.max_error),
        (costs, "mean extra cost, relative", chosen_cost, goals.max_degradation),
    ]
    errors.set_yscale("log")
    costs.set_yscale("log")
    for axes, title, value, goal in panels:
        if value is not None:
            axes.plot(chosen.neurons, value, "o", color=drawing.LQR, ms=11, mfc="none", label="chosen")
        if goal is not None:
            axes.axhline(goal, **drawing.LIMIT_LINE, label="goal")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_title(title)
        axes.set_xlabel("hidden neurons")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return drawing.embedded(figure)

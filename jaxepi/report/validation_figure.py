"""The plot of a validation."""

import math

import numpy as np
from matplotlib.figure import Figure

from ..stochastic.validate import Validation
from .figures import panels
from .style import strategies


def validation_figure(validation: Validation) -> Figure:
    """For each strategy, the simulated mean and 95% of the runs, beside the model's curve."""
    styles = strategies(validation.simulated)
    figure, axes = panels(math.ceil(len(styles) / 2), 2, height=3.2)
    for spare in axes.flat[len(styles) :]:
        spare.set_visible(False)
    for panel, (name, (title, colour, _)) in zip(axes.flat, styles.items(), strict=False):
        runs = validation.simulated[name]
        new = np.asarray(validation.predicted[name].infections)
        predicted = np.append(0, new.sum(axis=1).cumsum())
        band = np.quantile(runs.infections, [0.025, 0.975], axis=0)
        panel.fill_between(runs.times, *band, color=colour, alpha=0.2, lw=0, label="95% of runs")
        panel.plot(runs.times, runs.infections.mean(axis=0), color=colour, label="Mean of runs")
        panel.plot(runs.times, predicted, "k--", lw=1.2, label="Model")
        panel.set(
            title=title, xlabel="Day", ylabel="People infected so far", xlim=(0, runs.times[-1])
        )
    top = max(panel.get_ylim()[1] for panel in axes.flat)
    for panel in axes.flat:
        panel.set_ylim(0, top)
    axes[0, 0].legend(frameon=False)
    return figure

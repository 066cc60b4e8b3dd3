"""A user's field, as their model estimates it in a window of the test set."""

from matplotlib.figure import Figure

from cgkn.api.model import Model
from cgkn.io.reading import read_series
from cgkn.plotting.estimates import plot
from cgkn.replication.evaluation.datasets import as_read, shown_run
from cgkn.replication.paper.figures.results import Window, rows_in


def field_figure(model: Model, test_file: str, window: Window) -> Figure:
    run = shown_run(test_file)
    test = as_read(run.isel(time=rows_in(read_series(as_read(run)).times, window)))
    return plot(model.assimilate(test), test)

"""A user's field, as their model estimates it at the end of the test set."""

from matplotlib.figure import Figure

from cgkn.api.model import Model
from cgkn.plotting.estimates import plot
from cgkn.replication.evaluation.datasets import as_read, shown_run

ROWS = 1000


def field_figure(model: Model, test_file: str) -> Figure:
    test = as_read(shown_run(test_file).isel(time=slice(-ROWS, None)))
    return plot(model.assimilate(test), test)

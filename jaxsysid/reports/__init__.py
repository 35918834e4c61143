"""Tables, plots, the HTML report, saving and loading. Reached through results, `sid.plots` and `sid.load`."""

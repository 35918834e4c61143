"""Tables, plots, the HTML report, saving and loading. Reached through `Result` and `sid.load`."""

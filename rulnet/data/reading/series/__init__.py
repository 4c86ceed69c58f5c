"""From a cycler's time series to one row for each cycle, with its signals and its curve."""

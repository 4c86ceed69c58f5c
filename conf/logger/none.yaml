# No logs, and so no time spent on held-out curves or histograms.

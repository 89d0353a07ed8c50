"""Questions about a problem beyond its optimum: thresholds, sensitivity, comparisons, fits."""

"""One driver, and one file for each method that it can drive."""

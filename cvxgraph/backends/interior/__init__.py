"""The second-order finish: an interior point method for problems on which first-order steps lag."""

"""The loop that runs an engine, and the parts of engines that the families share."""

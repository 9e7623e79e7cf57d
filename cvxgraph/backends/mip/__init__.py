"""The parts of a mixed-integer search that the families share."""

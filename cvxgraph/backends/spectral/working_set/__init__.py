"""Column generation, for problems whose candidate edges far outnumber their nodes."""

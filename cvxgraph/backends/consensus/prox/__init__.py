"""The agents' local problems, and the solvers that evaluate their proximal operators."""

"""Reductions of a parsed problem, one a file.

Each has ``apply(problem, ...) -> (problem, record)`` and ``invert(solution, record) -> solution``,
and changes none of its arguments. ``routing.model`` runs them in order.
"""

"""Private: from a ``cp.Problem`` to a back end, and back."""

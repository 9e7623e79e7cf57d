"""Reading the user's edges, places and values, in the forms that they come in."""

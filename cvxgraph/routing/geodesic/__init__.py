"""Private: recognising geodesic problems, and writing their results back."""

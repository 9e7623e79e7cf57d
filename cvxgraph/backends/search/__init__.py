"""The exact search that every family of yes-or-no designs shares."""

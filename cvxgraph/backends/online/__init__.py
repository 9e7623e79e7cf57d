"""Network formation with edges that arrive one at a time."""

"""Conic programs, as the interior point method takes them."""

"""Closed-loop evaluation of management procedures."""

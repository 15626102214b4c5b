"""The search for the fixed effects."""

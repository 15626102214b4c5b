"""Built-in models: each puts the biology and the engine together."""

"""What a model gives the engine: parameters, an objective, and labels."""

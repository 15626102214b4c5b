"""The parts that LIME is made of. Each owns its parameters, its density and its draw."""

"""What a fit gives: numbers by name, their doubts, and their derivatives."""

"""What several stock models share."""

"""From trained weights to a smaller model."""

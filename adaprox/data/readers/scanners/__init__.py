"""The inner loops of the text readers."""

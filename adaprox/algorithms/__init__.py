"""The named algorithms."""

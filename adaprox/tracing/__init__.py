"""All reading of jaxprs."""

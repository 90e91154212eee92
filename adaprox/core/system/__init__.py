"""What differs from machine to machine. None of it loads JAX unless it must."""

"""From a model in JAX to a file that ONNX Runtime runs."""

"""Exported models in ONNX Runtime, beside its own quantisers."""

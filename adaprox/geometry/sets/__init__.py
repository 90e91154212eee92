"""The built-in sets. Each projection is `argmin ½ Σ h·(x − v)²` over its set."""

"""Linear models: losses, engines and the stored model, and their form as a sweep's task."""

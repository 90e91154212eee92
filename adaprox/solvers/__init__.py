"""The numerical methods behind the proximal steps. None of them sorts."""

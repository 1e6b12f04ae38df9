"""Gauss-Newton, the Schur complement and marginalization. They know factors only as quadratics."""

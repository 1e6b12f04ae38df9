"""What the nodes publish for others: odometry, TF, markers, grids and diagnostics."""

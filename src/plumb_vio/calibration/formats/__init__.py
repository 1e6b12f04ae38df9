"""Other tools' calibration files, one module a tool. Each says which way its transforms and its time shift point."""

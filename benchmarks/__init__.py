"""Speed, memory and calibration, measured. `python -m benchmarks` runs them all."""

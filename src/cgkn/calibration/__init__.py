"""A calibration turns a filter's covariance into a band that holds."""

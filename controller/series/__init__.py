"""Time series: reading, resampling and the outlook that a plan is made on."""

"""Time series: file readers, forecasts, and the outlook that a plan is made on."""

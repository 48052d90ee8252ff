"""Records a community's quarter-hours, and settles its months."""

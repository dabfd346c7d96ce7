"""Ray on several nodes."""

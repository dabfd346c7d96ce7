"""`rsnag bench peers`: each contestant on each problem, one at a time."""

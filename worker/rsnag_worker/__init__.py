"""What runs beside a site's data. Internal: import from `rsnag` instead."""

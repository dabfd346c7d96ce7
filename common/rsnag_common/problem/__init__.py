"""The problem as both ends see it: its constants, a site's oracle, and the audit's summaries."""

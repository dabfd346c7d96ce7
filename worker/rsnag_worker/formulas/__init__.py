"""A site's end of a formula or a filter. It sees trees, and never text to evaluate."""

"""The analyst's end of a formula: reading its text, and coding its terms."""

"""What a run leaves behind: the model file, its predictions, tables and pages."""

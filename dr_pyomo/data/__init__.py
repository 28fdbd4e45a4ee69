"""Files and units of measure, with no knowledge of models."""

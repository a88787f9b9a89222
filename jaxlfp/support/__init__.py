"""What every layer leans on: checks under tracing, float64, validation, safe derivatives."""

"""What every layer uses: checks under tracing, float64, validation, units and compilation."""

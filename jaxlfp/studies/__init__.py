"""Many solves, or many steps, with one purpose: fitting, sweeping and relaxing."""

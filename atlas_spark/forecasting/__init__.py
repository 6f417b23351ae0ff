"""From a trained model to forecasts, intervals and totals, block by block."""

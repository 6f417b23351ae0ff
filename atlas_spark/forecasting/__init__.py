"""From a fitted model and a plan to forecasts, intervals and totals, block by block. Nothing is trained here."""

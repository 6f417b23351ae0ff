"""Prices, promotions and other covariates."""

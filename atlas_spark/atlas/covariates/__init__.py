"""Regression of sales on prices, promotions and other covariates, and the effects that it estimates."""

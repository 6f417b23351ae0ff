"""The paper's model: a penalised tensor factorization, a regression on covariates, and models of time."""

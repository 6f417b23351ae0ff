"""Penalised CP tensor factorization of sales, fitted by alternating least squares (ALS).

sales[i, j, t] is about the sum over l of P[i, l] Q[j, l] W[t, l], for store i, product j and week t.
"""

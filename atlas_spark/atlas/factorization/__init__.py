"""The penalised factorization: sales[i, j, t] is about the sum over l of P[i, l] Q[j, l] W[t, l]."""

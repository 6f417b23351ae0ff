"""Time series models, SARIMA and an LSTM, that forecast the week factors past the last week of history."""
